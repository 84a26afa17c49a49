// Steps through the grids of viewer.py. Each is (n, z, y, x) numbers of colours, and 0 is blank.
"use strict";
const byId = (id) => document.getElementById(id);
const views = JSON.parse(byId("views").textContent);
const sliders = ["realization", "layer", "row", "column"].map(byId);
// For each slice: its canvas, the axis that it is across, and its axes upward and to the right.
const slices = [["map", 0, 1, 2], ["along-i", 1, 0, 2], ["along-j", 2, 0, 1]];
const SIDE = 520;

async function unpacked(view) {
  const bytes = Uint8Array.from(atob(view.cells), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

function drawCells(context, view, at, [, , up, right], width, height) {
  const [, ...sides] = view.shape;
  const cell = at.slice(1);
  for (cell[up] = 0; cell[up] < sides[up]; cell[up]++) {
    const top = Math.round((sides[up] - 1 - cell[up]) * height);
    for (cell[right] = 0; cell[right] < sides[right]; cell[right]++) {
      const index = ((at[0] * sides[0] + cell[0]) * sides[1] + cell[1]) * sides[2] + cell[2];
      const left = Math.round(cell[right] * width);
      if (view.values[index]) {
        context.fillStyle = view.colours[view.values[index]];
        const across = Math.round((cell[right] + 1) * width) - left;
        context.fillRect(left, top, across, Math.round((sides[up] - cell[up]) * height) - top);
      }
    }
  }
}

function drawWells(context, view, at, [, across, up, right], width, height) {
  context.font = "12px sans-serif";
  for (const well of view.wells) {
    const cells = well.cells.filter((cell) => cell[across] === at[across + 1]);
    const places = cells.map((cell) => [
      (cell[right] + 0.5) * width,
      context.canvas.height - (cell[up] + 0.5) * height,
    ]);
    context.strokeStyle = "black";
    context.fillStyle = "white";
    context.lineWidth = 1;
    for (const [x, y] of places) {
      context.beginPath();
      context.arc(x, y, 2.5, 0, 2 * Math.PI);
      context.fill();
      context.stroke();
    }
    if (places.length && view.wells.length <= 40) {
      const [x, y] = places.at(-1);
      context.lineWidth = 3;
      context.strokeText(well.name, x + 6, Math.max(y - 4, 12));
      context.fillText(well.name, x + 6, Math.max(y - 4, 12));
    }
  }
}

function drawSlice(view, at, slice) {
  const [id, across, up, right] = slice;
  const canvas = byId(id);
  const [, ...sides] = view.shape;
  canvas.parentElement.hidden = across > 0 && sides[0] === 1;
  canvas.width = across ? SIDE : SIDE / Math.max(view.aspect, 1);
  canvas.height = across ? SIDE * 0.4 : SIDE * Math.min(view.aspect, 1);
  const context = canvas.getContext("2d");
  const cell = [canvas.width / sides[right], canvas.height / sides[up]];
  drawCells(context, view, at, slice, ...cell);
  drawWells(context, view, at, slice, ...cell);
}

function draw() {
  const view = views[byId("view").selectedIndex];
  const at = sliders.map((slider) => slider.valueAsNumber);
  const numbers = [view.first + at[0], ...view.numbers.map((each, axis) => each[at[axis + 1]])];
  sliders.forEach((slider, axis) => (slider.nextElementSibling.textContent = numbers[axis]));
  slices.forEach((slice) => drawSlice(view, at, slice));
}

function keyEntry(view, [number, label]) {
  const entry = document.createElement("span");
  entry.style.borderColor = view.colours[number];
  entry.textContent = label;
  return entry;
}

function choose() {
  const view = views[byId("view").selectedIndex];
  sliders.forEach((slider, axis) => {
    const last = view.shape[axis] - 1;
    const isNew = slider.max !== String(last);
    slider.max = last;
    slider.value = isNew ? (axis ? last >> 1 : 0) : slider.value;
    slider.parentElement.hidden = !last || (axis > 1 && view.shape[1] === 1);
  });
  byId("key").replaceChildren(...view.key.map((entry) => keyEntry(view, entry)));
  draw();
}

Promise.all(views.map(async (view) => (view.values = await unpacked(view)))).then(() => {
  byId("view").append(...views.map((view) => new Option(view.title)));
  byId("view").addEventListener("change", choose);
  sliders.forEach((slider) => slider.addEventListener("input", draw));
  choose();
});
