"use strict";
// Names come from the user's files, so they are only ever read and written as textContent.

function addPointing(figure) {
  const picker = figure.querySelector("select");
  const panels = figure.querySelector(".panels");
  const tip = figure.querySelector(".tip");
  const maps = [...panels.querySelectorAll("svg")];
  const options = new Map([...picker.options].slice(1).map((option) => [option.value, option]));
  const centre = (shape) => {
    const box = document.querySelector(shape).getBBox();
    return new DOMPoint(box.x + box.width / 2, box.y + box.height / 2);
  };

  function show(shape, map = maps[0], pointer = null) {
    const option = options.get(shape);
    picker.value = option ? shape : "";
    for (const mark of panels.querySelectorAll(".chosen use")) mark.setAttribute("href", picker.value);
    tip.hidden = !option;
    if (!option) return;
    tip.firstElementChild.textContent = option.textContent;
    tip.lastElementChild.textContent = option.dataset.is;
    const at = pointer ?? centre(shape).matrixTransform(map.getScreenCTM());
    const frame = panels.getBoundingClientRect();
    tip.style.left = "0";
    const left = at.x - frame.left - tip.offsetWidth / 2;
    tip.style.left = `${Math.max(0, Math.min(left, frame.width - tip.offsetWidth))}px`;
    tip.style.top = `${at.y - frame.top - tip.offsetHeight - 18}px`;
  }

  // The nearest area in a direction. Straying to the side counts double.
  function beyond(from, [right, down]) {
    let nearest = picker.value;
    let least = Infinity;
    for (const shape of options.keys()) {
      const to = centre(shape);
      const ahead = (to.x - from.x) * right + (to.y - from.y) * down;
      const aside = Math.abs((to.x - from.x) * down + (to.y - from.y) * right);
      if (ahead > 0 && ahead + 2 * aside < least) [nearest, least] = [shape, ahead + 2 * aside];
    }
    return nearest;
  }

  for (const map of maps) {
    const point = (event) => show(event.target.getAttribute("href"), map, event);
    map.addEventListener("pointermove", point);
    map.addEventListener("pointerdown", point);
    // A finger leaves as soon as it is lifted, and would take the answer with it.
    map.addEventListener("pointerleave", (event) => event.pointerType === "touch" || show(null));
  }
  const directions = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
  panels.tabIndex = 0;
  panels.addEventListener("keydown", (event) => {
    const direction = directions[event.key];
    if (!direction || event.altKey || event.metaKey) return;
    event.preventDefault();
    const box = maps[0].viewBox.baseVal;
    const from = picker.value ? centre(picker.value) : new DOMPoint(box.width / 2, box.height / 2);
    show(beyond(from, direction));
  });
  figure.addEventListener("keydown", (event) => event.key === "Escape" && show(null));
  picker.addEventListener("change", () => show(picker.value));
}

// Without case, spacing and accents. The vowel signs of Indic scripts are not among these marks.
const folded = (text) => text.normalize("NFKD").toLowerCase().replace(/[\u0300-\u036f\s\u200c\u200d]/g, "");

function numberIn(text) {
  return parseFloat(text.replace(/[,<]/g, "").replaceAll("\u2212", "-").replace("\u221e", "Infinity"));
}

function addSearching(holder) {
  const body = holder.querySelector("tbody");
  const rows = [...body.rows];
  const headings = [...holder.querySelectorAll("th")];
  const isNumber = headings.map((heading) => heading.classList.contains("number"));
  const names = rows.map((row) =>
    [...row.cells].filter((_, column) => !column || !isNumber[column]).map((cell) => folded(cell.textContent)),
  );
  const search = holder.querySelector("input");
  search.addEventListener("input", () => {
    const words = search.value.split(/\s+/).map(folded);
    rows.forEach((row, i) => (row.hidden = !words.every((word) => names[i].some((name) => name.includes(word)))));
    const found = rows.filter((row) => !row.hidden).length;
    holder.querySelector("output").textContent = search.value ? `${found} of ${rows.length} rows.` : "";
  });

  const collator = new Intl.Collator("en", { numeric: true });
  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.textContent = heading.textContent;
    heading.replaceChildren(button);
    heading.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const entries = rows.map((row) => [row.cells[column].textContent, row]);
      const compare = isNumber[column] ? (a, b) => numberIn(a) - numberIn(b) || 0 : collator.compare;
      // A dash means no value, and comes last either way.
      const isBlank = (text) => text === "\u2013";
      entries.sort(([a], [b]) => isBlank(a) - isBlank(b) || sign * compare(a, b));
      body.append(...entries.map(([, row]) => row));
    });
  });
}

document.querySelectorAll("figure.map").forEach(addPointing);
document.querySelectorAll(".searchable").forEach(addSearching);
for (const control of document.querySelectorAll(".control")) control.hidden = false;
