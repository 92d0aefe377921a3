"""What every other package uses: errors, notes, wording, progress, caches and the sharing of cores."""
