"""The ``list`` command."""

import inspect

from fecund.analysis.toml_files import bundled_analyses
from fecund.support.paths import bundled_folder


def list_bundled() -> None:
    """Show the bundled analyses, the models and the bundled data."""
    import pandas as pd

    from fecund.cli.printing import Printer
    from fecund.models.catalog import MODEL_NAMES, model_class

    printer = Printer()
    printer.heading("Analyses, for fecund run NAME")
    printer.table(pd.DataFrame(bundled_analyses().items(), columns=["name", "title"]))
    printer.heading("Models, for --model NAME")
    models = []
    for name in MODEL_NAMES:
        model = model_class(name)()
        summary = " ".join(str(inspect.getdoc(type(model))).split("\n\n")[0].replace("``", "`").split())
        listed = ", ".join(
            key if value is None else f"{key}={value:g}" for key, value in model.params.items()
        )
        models.append((name, f"{summary} Parameters: {listed}."))
    printer.table(pd.DataFrame(models, columns=["name", "description"]))
    printer.heading("Data, for FILE")
    printer.text("\n".join(sorted(p.name for p in bundled_folder("data").iterdir() if p.suffix != ".md")))
