// Draws the report of a schedule or of studies from its data.
const choice = document.getElementById("choice");
const bytes = Uint8Array.from(atob(data.series.codes), (each) => each.charCodeAt(0));
const codes = new DataView(bytes.buffer);
const headings = [...document.querySelectorAll("#units th")].map((each) => each.textContent);
const study = () => data.studies[choice.selectedIndex];
const table = pickingTable(() => study().units, headings.findLastIndex((each) => each.endsWith("Wh")), drawUnit);

function series(frame, unit) {
  const { starts, lowest, scale } = data.series;
  const start = (frame * scale.length + unit) * starts.length;
  return starts.map((_, at) => {
    const code = codes.getUint16(2 * (start + at), true);
    return code === 65535 ? null : lowest[unit] + code * scale[unit];
  });
}

// A point at each period's start and end, in runs that break where a value or a period is missing.
function steps(values) {
  const { starts, ends } = data.series;
  const runs = [];
  values.forEach((value, at) => {
    if (value === null) return;
    if (!at || values[at - 1] === null || starts[at] !== ends[at - 1]) runs.push([]);
    runs.at(-1).push([starts[at], value], [ends[at], value]);
  });
  return runs;
}

function trace(runs, style) {
  const points = runs.flatMap((run) => [...run, [null, null]]);
  return { x: points.map((each) => each[0]), y: points.map((each) => each[1]), mode: "lines", ...style };
}

function drawUnit(unit) {
  const [output, lower, upper] = [0, 1, 2].map((each) => steps(series(3 * choice.selectedIndex + each, unit)));
  const outline = upper.map((run, at) => [...run, ...lower[at].reverse()]);
  const band = { fill: "toself", fillcolor: "rgba(0,114,178,0.25)", hoveron: "points" };
  const traces = [
    trace(outline, { ...band, name: "limits", line: { color: "#0072B2", width: 1 } }),
    trace(output, { name: data.series.name, line: { color: "black", width: 1 } }),
  ];
  const xaxis = { categoryarray: [...data.series.starts, data.series.ends.at(-1)] };
  const title = { text: escaped(study().units[unit][0]) + data.series.remark };
  const yaxis = { title: { text: data.series.power }, rangemode: "tozero" };
  draw("unit", [{ data: traces, layout: { title, xaxis, yaxis, height: 340, margin: { t: 60, b: 50 } } }]);
}

function show() {
  draw("when", study().when ?? []);
  draw("fleet", [study().fleet]);
  table.show((sorted) => sorted[0]);
  document.querySelectorAll(".of-run").forEach((each, at) => (each.hidden = at !== choice.selectedIndex));
  draw("storage", study().storage);
  draw("grid", study().grid);
}

choice.onchange = show;
show();
if (data.overall.length) draw("overall", data.overall);
