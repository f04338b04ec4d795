// A Bokeh figure for each chart. The figures are built here and not on the server, so that a frame costs the server
// only its arrays, and each is laid out alone, by the page's CSS.

const INK = "#1c2430", AXIS = "#8b939e"
const MOST_SPARE_PLOTS = 8
const ZOOM_SECONDS = 0.15

const bokehModel = (name, attributes) => new Bokeh.Models[name](attributes)

/** The limits of an axis, which follow the chart's own until the visitor zooms. */
class Extent {
  constructor() {
    this.range = bokehModel("Range1d", {start: 0, end: 1})
    this.home = [0, 1]
  }

  get view() { return [this.range.start, this.range.end] }

  get isZoomed() { return this.view.some((end, index) => end != this.home[index]) }

  /** A zoom ends when the `subject` changes, or when new limits leave it with nothing to show. */
  follow(limits, subject) {
    const [start, end] = this.view, hasMoved = limits.some((each, index) => each != this.home[index])
    const isLost = hasMoved && (end <= limits[0] || start >= limits[1])
    const goesHome = !this.isZoomed || subject != this.subject || isLost
    Object.assign(this, {home: limits, subject})
    if (goesHome) this.reset()
  }

  reset() { this.range.setv({start: this.home[0], end: this.home[1]}) }

  scale(factor) {
    const [start, end] = this.view, middle = (start + end) / 2, reach = (factor * (end - start)) / 2
    this.range.setv({start: middle - reach, end: middle + reach})
  }
}

class Plot {
  /** `x` may be shared with other plots. `send(element, kind, value)` tells Python of an event. */
  constructor(bokehDocument, x, isDated, send) {
    Object.assign(this, {x, y: new Extent(), send, renderers: new Map(), layers: []})
    this.buildFigure(isDated)
    this.buildElements()
    bokehDocument.add_root(this.figure)
    this.ready = Bokeh.index.build_view(this.figure).then((view) => {
      this.view = view
      view.build(this.canvas)
    })
  }

  buildFigure(isDated) {
    const text = {major_label_text_color: INK, axis_label_text_color: INK, axis_label_text_font_style: "normal"}
    const lines = {axis_line_color: AXIS, major_tick_line_color: AXIS, minor_tick_line_color: null, major_tick_in: 0}
    const apart = (min_distance) => ({major_label_policy: bokehModel("NoOverlap", {min_distance})})
    this.xAxis = bokehModel(isDated ? "DatetimeAxis" : "LinearAxis", {...text, ...lines, ...apart(6), axis_label_standoff: 2})
    this.yAxis = bokehModel("LinearAxis", {...text, ...lines, ...apart(0)})
    this.yAxis.ticker.desired_num_ticks = 4
    const wheel = bokehModel("WheelZoomTool", {modifiers: {ctrl: true}})
    // On a touch screen a drag must scroll the page, so there a plot pans only once it has been zoomed.
    this.pan = bokehModel("PanTool")
    this.isTouched = matchMedia("(pointer: coarse)").matches
    const toolbar = bokehModel("Toolbar", {tools: [this.pan, wheel], active_scroll: wheel, active_drag: this.isTouched ? null : this.pan})
    this.figure = bokehModel("Figure", {
      x_range: this.x.range, y_range: this.y.range, below: [this.xAxis], left: [this.yAxis], toolbar,
      toolbar_location: null, title: null, sizing_mode: "stretch_both", outline_line_color: "#d5d9de",
      min_border: 3, min_border_right: 14, min_border_top: 6, lod_threshold: null,
    })
    this.onRange = () => this.rangeChanged()
    for (const {range} of [this.x, this.y]) range.change.connect(this.onRange)
  }

  buildElements() {
    const tool = (label, words, action) =>
      Object.assign(make("button", "", label), {ariaLabel: words, title: words, onclick: action})
    const zoom = (factor) => () => (this.chart.link ? [this.x] : [this.x, this.y]).forEach((each) => each.scale(factor))
    const reset = () => [this.x, this.y].forEach((each) => each.reset())
    this.tools = make("span", "tools", tool("+", "Zoom in", zoom(0.5)), tool("−", "Zoom out", zoom(2)), tool("⟲", "Reset the zoom", reset))
    this.legend = make("span", "legend")
    this.canvas = make("div", "canvas")
    this.hair = make("div", "hair")
    this.tip = Object.assign(make("div", "readout"), {role: "tooltip"})
    this.parts = [make("figcaption", "", this.legend, this.tools), make("div", "field-of-view", this.canvas, this.hair, this.tip)]
    this.hover(null)
    const listen = (kind, listener) => this.canvas.addEventListener(kind, listener, {capture: true})
    listen("pointermove", (event) => this.hover(event.buttons ? null : event))
    listen("pointerleave", (event) => event.target == this.canvas && event.pointerType != "touch" && this.hover(null))
    listen("pointerdown", (event) => (this.pressed = event))
    listen("pointerup", (event) => this.release(event))
  }

  /** Where an event fell on the canvas, or null if it fell outside the frame. */
  place(event) {
    if (!event || !this.view) return null
    const box = this.view.el.getBoundingClientRect(), [sx, sy] = [event.clientX - box.left, event.clientY - box.top]
    return this.view.frame.bbox.contains(sx, sy) ? [sx, sy] : null
  }

  hover(event) {
    const place = this.place(event)
    this.hovered = event
    this.hair.hidden = this.tip.hidden = !place
    if (!place) return
    const {frame} = this.view, [sx, sy] = place
    const shown = this.layers.filter((layer) => this.renderers.get(layer.name).visible)
    this.tip.textContent = readout(this.chart, shown, frame, sx, sy).join("\n")
    Object.assign(this.hair.style, {left: `${sx}px`, top: `${frame.bbox.top}px`, height: `${frame.bbox.height}px`})
    const {offsetWidth: width, offsetHeight: height} = this.tip, room = this.canvas.getBoundingClientRect()
    const left = sx + 14 + width < room.width ? sx + 14 : Math.max(sx - 14 - width, 0)
    Object.assign(this.tip.style, {left: `${left}px`, top: `${Math.max(Math.min(sy + 10, room.height - height), 0)}px`})
  }

  release(event) {
    const place = this.place(event), pressed = this.pressed
    this.pressed = null
    if (!place || !pressed || event.button || Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) > 4) return
    this.hover(event)
    const {x_scale, y_scale, bbox} = this.view.frame
    const [x, y] = [x_scale.invert(place[0]), y_scale.invert(place[1])]
    this.send(this.element, "pick", {x, y, x_view: this.x.view, y_view: this.y.view, aspect: bbox.width / bbox.height})
  }

  rangeChanged() {
    const isZoomed = this.x.isZoomed || this.y.isZoomed
    this.tools.classList.toggle("zoomed", isZoomed)
    if (this.isTouched) this.pan.active = isZoomed
    clearTimeout(this.zoomTimer)
    this.zoomTimer = setTimeout(() => {
      const view = this.x.isZoomed ? `${this.x.view}` : ""
      if (view != (this.reported ?? "")) this.send(this.element, "zoom", this.x.view)
      this.reported = view
    }, 1000 * ZOOM_SECONDS)
  }

  /** Draw `chart` in `element`. `arrays` has its columns by name, and `typeSize` is in pixels. */
  show(element, chart, arrays, typeSize) {
    if (element.firstChild != this.parts[0]) element.replaceChildren(...this.parts)
    const described = JSON.stringify([chart, typeSize])
    this.element = element
    if (described == this.described) return
    if (chart.subject != this.chart?.subject) for (const renderer of this.renderers.values()) renderer.visible = true
    Object.assign(this, {chart, described})
    this.showAxes(typeSize)
    this.showLayers(arrays)
    this.showLegend()
    this.hover(this.hovered)
  }

  showAxes(typeSize) {
    const {chart} = this, size = `${typeSize}px`
    // A zoom in time lasts through runs and refits. Any other lasts until the chart's own limits move.
    const subject = `${chart.subject} ${chart.x_label} ${chart.x_limits} ${chart.link ? "" : chart.y_limits}`
    this.x.follow(chart.x_limits, subject)
    this.y.follow(chart.y_limits, `${subject} ${chart.y_label}`)
    const axis_label = chart.names_x ? chart.x_label : null
    this.xAxis.setv({axis_label, visible: !!chart.x_label, axis_label_text_font_size: size, major_label_text_font_size: size})
    this.xAxis.ticker.desired_num_ticks = chart.link && this.element.clientWidth > 500 ? 6 : 4
    this.yAxis.setv({visible: !!chart.y_label, major_label_text_font_size: size})
    const name = chart.link ? chart.y_label : chart.x_label
    this.figure.setv({name, min_border_left: Math.round((chart.link ? 4 : 1) * typeSize)})
    Object.assign(this.canvas, {role: "img", ariaLabel: `${chart.y_label || "density"} against ${chart.x_label}`})
  }

  showLayers(arrays) {
    const standing = this.renderers
    this.renderers = new Map()
    this.layers = this.chart.layers.map((layer) => ({...layer, columns: layer.columns.map((name) => arrays.get(name))}))
    for (const {name, glyph, fields, look, columns} of this.layers) {
      const data = Object.fromEntries(fields.map((field, index) => [field, columns[index]]))
      let renderer = standing.get(name)
      if (!renderer) {
        const coordinates = Object.fromEntries(fields.map((field) => [field, {field}]))
        const data_source = bokehModel("ColumnDataSource", {data})
        renderer = bokehModel("GlyphRenderer", {name, data_source, glyph: bokehModel(glyph, {...look, ...coordinates})})
      } else if (fields.some((field) => renderer.data_source.data[field] !== data[field])) {
        renderer.data_source.setv({data}, {check_eq: false})
      }
      this.renderers.set(name, renderer)
    }
    if (`${[...standing.keys()]}` != `${[...this.renderers.keys()]}`) this.figure.renderers = [...this.renderers.values()]
  }

  showLegend() {
    const {y_label, note} = this.chart, listed = this.layers.filter((layer) => layer.is_listed)
    const described = JSON.stringify([this.chart.subject, y_label, note, listed.map((layer) => [layer.name, layer.words])])
    if (described == this.legendDescribed) return
    this.legendDescribed = described
    const entries = listed.map(({name, words, glyph, look}) => {
      const swatch = make("i", `swatch ${glyph} ${(look.line_dash ?? "solid") == "solid" ? "" : "dashed"}`)
      Object.assign(swatch.style, {color: look.fill_color ?? look.line_color, opacity: look.fill_alpha ?? look.line_alpha ?? 1})
      if (look.fill_alpha === 0 && look.marker) {
        swatch.className = `swatch hollow ${look.marker}`
        swatch.style.opacity = 1
      }
      const renderer = this.renderers.get(name), entry = make("button", "", swatch, make("span", "", words))
      Object.assign(entry, {tabIndex: -1, title: "Hide or show", ariaPressed: renderer.visible})
      entry.onclick = () => (entry.ariaPressed = renderer.visible = !renderer.visible)
      return entry
    })
    this.legend.replaceChildren(...(y_label ? [make("b", "", y_label)] : []), ...entries, ...(note ? [make("em", "", note)] : []))
  }

  destroy() {
    clearTimeout(this.zoomTimer)
    for (const {range} of [this.x, this.y]) range.change.disconnect(this.onRange)
    this.ready.then(() => {
      Bokeh.index.delete(this.view)
      this.view.remove()
      this.figure.document.remove_root(this.figure)
    })
  }
}

/** The plots of one page. One that leaves the page is kept for a while, since the next run is likely to want it. */
class Plots {
  constructor(DocumentClass, send) {
    Object.assign(this, {document: new DocumentClass(), send, plots: new Map(), linked: new Map()})
  }

  show(element, arrays) {
    const {chart} = element.described, axis = `${chart.link} ${chart.dated}`, key = `${element.identity} ${axis}`
    if (chart.link && !this.linked.has(axis)) this.linked.set(axis, new Extent())
    const plot = this.plots.get(key) ?? new Plot(this.document, this.linked.get(axis) ?? new Extent(), chart.dated, this.send)
    this.plots.delete(key) // The map is in the order of use.
    this.plots.set(key, plot)
    element.plot = plot
    this.typeSize ??= Math.round(parseFloat(getComputedStyle(element).fontSize)) || 13
    plot.show(element, chart, arrays, this.typeSize)
  }

  /** Call it after each frame. */
  tidy() {
    const spare = [...this.plots].filter(([, plot]) => !plot.canvas.isConnected)
    for (const [key, plot] of spare.slice(0, -MOST_SPARE_PLOTS)) {
      plot.destroy()
      this.plots.delete(key)
    }
  }

  destroy() {
    for (const plot of this.plots.values()) plot.destroy()
    Bokeh.documents.splice(Bokeh.documents.indexOf(this.document), 1)
  }
}
