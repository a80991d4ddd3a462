"use strict";

// Everything is drawn a pixel column at a time, so the cost follows the canvas and not the run.

const canvas = document.getElementById("timeline");
const pen = canvas.getContext("2d");
const colours = ["#3b82c4", "#d9480f", "#f2c230"];
const ink = "#1f2933", faint = "#7b8794";
const lanes = run.lanes.map((lane) => Uint8Array.from(atob(lane), (c) => c.charCodeAt(0)));

const left = 104, marksHeight = 22, chartHeight = 64, gap = 16;
const laneHeight = Math.max(11, Math.min(30, Math.floor(300 / Math.max(lanes.length, 1))));
const lanesEnd = marksHeight + lanes.length * laneHeight;
const height = lanesEnd + 2 * (chartHeight + gap) + 24;

// The run starts when its first task does; before that, clients were being seated.
const firstBusy = Math.min(...lanes.map((lane) => lane.findIndex((share) => share > 0)).filter((i) => i >= 0));
const start = Number.isFinite(firstBusy) ? Math.floor(firstBusy / 3) * run.sliceMs : 0;
const end = Math.max(run.commits.length * run.sliceMs, start + 1);
let from = start, to = end, chosen = -1;

const plotWidth = () => canvas.clientWidth - left - 8;
const xOf = (ms) => left + ((ms - from) / (to - from)) * plotWidth();
const timeAt = (x) => from + ((x - left) / plotWidth()) * (to - from);
const laneTop = (lane) => marksHeight + lane * laneHeight;

// columns returns, for each pixel column, the values of the slices under it folded into one.
function columns(value, fold, width = 1) {
  return Array.from({ length: Math.ceil(plotWidth() / width) }, (_, i) => {
    const first = Math.floor(timeAt(left + i * width) / run.sliceMs);
    const count = Math.max(1, Math.floor(timeAt(left + (i + 1) * width) / run.sliceMs) - first);
    return fold(Array.from({ length: count }, (_, j) => value(first + j) || 0));
  });
}
const mean = (values) => values.reduce((sum, v) => sum + v) / values.length;
const most = (values) => Math.max(...values);

function label(text, x, y, align = "right", colour = faint) {
  pen.fillStyle = colour;
  pen.textAlign = align;
  pen.fillText(text, x, y);
}

function drawLanes() {
  lanes.forEach((lane, i) => {
    const room = laneHeight - 3, bottom = laneTop(i) + room;
    label(run.names[i], left - 8, bottom - room / 2);
    pen.fillStyle = "#f5f7fa";
    pen.fillRect(left, laneTop(i), plotWidth(), room);
    const shares = colours.map((_, kind) => columns((slice) => lane[3 * slice + kind] / 255, mean));
    for (let x = 0; x < shares[0].length; x++) {
      const scale = room / Math.max(1, shares[0][x] + shares[1][x] + shares[2][x]);
      let y = bottom;
      colours.forEach((colour, kind) => {
        pen.fillStyle = colour;
        pen.fillRect(left + x, (y -= shares[kind][x] * scale), 1, shares[kind][x] * scale);
      });
    }
  });
}

function drawChart(top, name, unit, value, fold, colour) {
  const width = 6, values = columns(value, fold, width), peak = Math.max(...values, 1e-9);
  label(name, left - 8, top + 8, "right", ink);
  label(`up to ${Number(peak.toPrecision(3)).toLocaleString("en")}${unit}`, left - 8, top + 24);
  pen.fillStyle = colour;
  values.forEach((v, i) => pen.fillRect(left + i * width, top + chartHeight, width - 1, (-v / peak) * chartHeight));
}

function drawAxis() {
  const rough = (to - from) / 8, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((n) => n * power >= rough);
  for (let t = Math.ceil((from - start) / step) * step; t + start < to; t += step) {
    label(step >= 100 ? `${Number((t / 1000).toFixed(1))} s` : `${Number(t.toFixed(2))} ms`, xOf(t + start), height - 10, "center");
  }
}

// A rollback hangs from the moment it was detected, and reaches back to T_violate in each lane that it affected.
function drawMark(mark, bold) {
  const x = xOf(mark.detected), violate = xOf(mark.violate);
  pen.fillStyle = pen.strokeStyle = bold ? ink : "#1f293355";
  pen.lineWidth = bold ? 2 : 1;
  pen.fill(new Path2D(`M${x - 4} 6h8l-4 9z`));
  if (!bold && run.marks.length * (to - from) > 150 * (end - start)) return; // the lines would hide the lanes
  pen.beginPath();
  for (const lane of mark.lanes) {
    const y = laneTop(lane) + (laneHeight - 3) / 2;
    pen.moveTo(violate, y - 4), pen.lineTo(violate, y + 4), pen.moveTo(violate, y), pen.lineTo(x, y);
    if (bold) pen.lineTo(x, 14);
  }
  pen.stroke();
  if (bold) label("T_violate", violate, lanesEnd + 5, "center", ink);
}

function draw() {
  const scale = window.devicePixelRatio;
  canvas.style.height = `${height}px`;
  canvas.width = canvas.clientWidth * scale;
  canvas.height = height * scale;
  pen.scale(scale, scale);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  drawLanes();
  drawChart(lanesEnd + gap, "commits", "/s", (i) => (run.commits[i] * 1000) / run.sliceMs, mean, colours[0]);
  drawChart(lanesEnd + 2 * gap + chartHeight, "horizon lag", " ms", (i) => run.lagMs[i], most, "#9aa5b1");
  drawAxis();
  pen.clip(new Path2D(`M${left - 5} 0H${canvas.clientWidth}V${height}H${left - 5}z`));
  run.marks.forEach((mark, i) => i !== chosen && drawMark(mark, false));
  if (chosen >= 0) drawMark(run.marks[chosen], true);
}

function show(newFrom, span) {
  span = Math.min(end - start, Math.max(span, 20 * run.sliceMs));
  from = Math.max(start, Math.min(newFrom, end - span));
  to = from + span;
  draw();
}

const zoom = (around, factor) => show(around - (around - from) * factor, (to - from) * factor);

function choose(i) {
  const mark = run.marks[i];
  if (!mark) return;
  chosen = i;
  const lines = mark.story.map((line) => Object.assign(document.createElement("p"), { textContent: line }));
  document.getElementById("story").replaceChildren(...lines);
  show(mark.detected < from || mark.detected > to ? mark.detected - (to - from) / 2 : from, to - from);
}

let dragged = 0;
canvas.onpointerdown = () => (dragged = 0);
canvas.onpointermove = (e) => {
  if (e.buttons !== 1) return;
  dragged += Math.abs(e.movementX);
  show(timeAt(left - e.movementX), to - from);
};
canvas.onclick = (e) => {
  if (dragged > 4) return;
  const lane = Math.floor((e.offsetY - marksHeight) / laneHeight);
  const distance = (mark) => Math.abs(xOf(mark.detected) - e.offsetX) + (mark.lanes.includes(lane) ? 0 : 30);
  choose(run.marks.reduce((best, mark, i) => (distance(mark) < distance(run.marks[best]) ? i : best), 0));
};
canvas.onwheel = (e) => {
  if (!e.ctrlKey) return;
  e.preventDefault();
  zoom(timeAt(e.offsetX), e.deltaY > 0 ? 1.25 : 0.8);
};
document.getElementById("previous").onclick = () => choose(chosen - 1);
document.getElementById("next").onclick = () => choose(chosen + 1);
document.getElementById("in").onclick = () => zoom(chosen >= 0 ? run.marks[chosen].detected : (from + to) / 2, 0.5);
document.getElementById("whole").onclick = () => show(start, end - start);
window.onresize = draw;
draw();
