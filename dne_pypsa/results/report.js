// Draws the report of a schedule or of studies from its data.
const choice = document.getElementById("choice");
const bytes = Uint8Array.from(atob(data.series.codes), (each) => each.charCodeAt(0));
const codes = new DataView(bytes.buffer);
const headings = [...document.querySelectorAll("#units th")].map((each) => each.textContent);
const study = () => data.studies[choice.selectedIndex];
const table = pickingTable(() => study().units, headings.findLastIndex((each) => each.endsWith("Wh")), drawUnit);

function series(frame, unit) {
  const { times, lowest, scale } = data.series;
  const start = (frame * scale.length + unit) * times.length;
  return times.map((_, at) => {
    const code = codes.getUint16(2 * (start + at), true);
    return code === 65535 ? null : lowest[unit] + code * scale[unit];
  });
}

function drawUnit(unit) {
  const x = data.series.times.map((each) => (typeof each === "string" ? escaped(each) : each));
  const lower = 1 + 3 * choice.selectedIndex;
  const mode = x.length < 12 ? "lines+markers" : "lines";
  const limit = { x, mode, line: { color: "#0072B2", width: 1 }, legendgroup: "limits" };
  const band = { fill: "tonexty", fillcolor: "rgba(0,114,178,0.25)" };
  const traces = [
    { ...limit, y: series(lower, unit), name: "lower limit", showlegend: false },
    { ...limit, ...band, y: series(lower + 1, unit), name: "limits" },
    { x, mode, y: series(lower - 1, unit), name: data.series.name, line: { color: "black", width: 1 } },
  ];
  const title = { text: escaped(study().units[unit][0]) + data.series.remark };
  const yaxis = { title: { text: data.series.power }, rangemode: "tozero" };
  draw("unit", [{ data: traces, layout: { title, yaxis, height: 340, margin: { t: 60, b: 50 } } }]);
}

function show() {
  draw("when", study().when ?? []);
  draw("fleet", [study().fleet]);
  table.show((sorted) => sorted[0]);
  draw("storage", study().storage);
  draw("grid", study().grid);
}

choice.onchange = show;
show();
draw("overall", data.overall);
