// The values under the pointer in a plot, in words.

const NEAR = 14 // Pixels.
const UNNAMED = {curve: "", dots: "", mean: "mean", "prior median": "prior median", estimate: "estimate", "true value": "truth",
  "true dots": "truth", "forecast mean": "forecast mean", inner: "50%", "forecast inner": "forecast 50%"}

/** To about a thousandth of the span that is in view. */
function numberWords(value, span) {
  if (!Number.isFinite(value)) return "none"
  const digits = Math.floor(Math.log10(Math.abs(value) || span)) - Math.floor(Math.log10(span)) + 3
  const rounded = Number(value.toPrecision(Math.min(Math.max(digits, 2), 15)))
  return rounded != 0 && (Math.abs(rounded) < 1e-4 || Math.abs(rounded) >= 1e12) ? rounded.toExponential() : `${rounded}`
}

function dateWords(milliseconds, span) {
  const length = span > 8e9 ? 10 : span > 2e7 ? 16 : span > 2e5 ? 19 : 23
  return new Date(milliseconds).toISOString().slice(0, length).replace("T", " ")
}

/** The values of `columns` at `x` by straight lines, or null if the first column does not reach there. */
function interpolated(x, [xs, ...columns]) {
  const row = xs.findIndex((each) => each >= x)
  if (row < 0 || (row == 0 && xs[0] != x)) return null
  const share = xs[row] == x ? 1 : (x - xs[row - 1]) / (xs[row] - xs[row - 1])
  return columns.map((ys) => (share == 1 ? ys[row] : ys[row - 1] + share * (ys[row] - ys[row - 1])))
}

function nearestRow(xs, distance) {
  let best = -1, least = NEAR
  for (let row = 0; row < xs.length; row++) {
    const found = distance(row)
    if (found < least) [best, least] = [row, found]
  }
  return best
}

/** A line for the place of the pointer, and one for each layer that has something there. */
function readout(chart, layers, frame, sx, sy) {
  const {x_scale, y_scale, x_range, y_range} = frame, x = x_scale.invert(sx)
  const xWords = (value) => (chart.dated ? dateWords : numberWords)(value, x_range.end - x_range.start)
  const yWords = (value) => numberWords(value, y_range.end - y_range.start)
  const lines = [`${chart.x_label.replace(/^density of /, "") || "x"} ${xWords(x)}`]
  for (const {name, words, glyph, columns} of [...layers].reverse()) {
    const label = words || (UNNAMED[name.replace(/ \d+$/, "")] ?? null)
    if (label === null) continue
    const [xs, ys] = columns, title = label || chart.y_label || "density"
    const across = (row) => x_scale.compute(xs[row]) - sx
    const isFunction = xs.every((each, row) => row == 0 || each >= xs[row - 1])
    if (glyph == "VArea" || (glyph == "Line" && isFunction)) {
      const values = interpolated(x, columns)
      if (values?.every(Number.isFinite)) lines.push(`${title}: ${values.map(yWords).join(" to ")}`)
    } else if (glyph == "Segment") {
      const row = nearestRow(xs, (row) => 3 * Math.abs(across(row)))
      if (row >= 0) lines.push(`${title}: at ${xWords(xs[row])}`)
    } else if (glyph != "Quad") {
      const row = nearestRow(xs, (row) => Math.hypot(across(row), y_scale.compute(ys[row]) - sy))
      if (row >= 0) lines.push(`${title}: ${yWords(ys[row])} at ${xWords(xs[row])}`)
    }
  }
  return lines
}
