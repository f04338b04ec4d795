// What a visitor can see, found from roles, text and Bokeh's views, and not from the page's own classes or state.

window.seen = (() => {
  const CONTROLS = "button, input, select, textarea, a[href], [role=tab]"

  function* elements(root = document) {
    for (const element of root.querySelectorAll("*")) {
      yield element
      if (element.shadowRoot) yield* elements(element.shadowRoot)
    }
  }

  function ancestry(node) {
    const found = []
    for (; node; node = node.parentNode ?? node.host) if (node instanceof Element) found.push(node)
    return found
  }

  function isShown(element) {
    const {width, height} = element.getBoundingClientRect()
    return width > 1 && height > 1 && element.checkVisibility({visibilityProperty: true})
  }

  const shown = (selector) => [...elements()].filter((each) => each.matches(selector) && isShown(each))
  const nameOf = (element) => (element.ariaLabel || element.labels?.[0]?.textContent || element.textContent).trim().slice(0, 50)

  /** What a click in the middle of a control would reach, if that is not the control. */
  function obstacle(control) {
    const {x, y, width, height} = control.getClientRects()[0], point = [x + width / 2, y + height / 2]
    let hit = document.elementFromPoint(...point)
    for (let inner; (inner = hit?.shadowRoot?.elementFromPoint(...point)) && inner != hit; ) hit = inner
    if (!hit) return "the edge of the window"
    const isReached = ancestry(hit).some((each) => each == control || each.control == control)
    return isReached ? null : `<${hit.localName} class="${hit.className}"> ${nameOf(hit)}`
  }

  /** A script can scroll a box that hides its overflow, but a visitor cannot. */
  function obstacleAfterScrolling(control, block) {
    const boxes = ancestry(control).slice(1).map((box) => [box, box.scrollLeft, box.scrollTop])
    control.scrollIntoView({block, inline: "nearest", behavior: "instant"})
    for (const [box, left, top] of boxes) {
      const {overflowX, overflowY} = getComputedStyle(box)
      if (overflowX == "hidden") box.scrollLeft = left
      if (overflowY == "hidden") box.scrollTop = top
    }
    const found = obstacle(control)
    for (const [box, left, top] of boxes) box.scrollTo({left, top, behavior: "instant"})
    return found
  }

  /** An open menu may lie over the page, so then only its own controls count. A skip link shows only in focus. */
  function covered() {
    const [menu] = shown("[role=dialog]")
    return shown(CONTROLS)
      .filter((each) => (!menu || ancestry(each).includes(menu)) && getComputedStyle(each).clipPath == "none")
      .filter((each) => !(each.disabled && getComputedStyle(each).pointerEvents == "none"))
      .flatMap((each) => {
        const found = obstacle(each) && obstacleAfterScrolling(each, "nearest") && obstacleAfterScrolling(each, "center")
        return found ? [`"${nameOf(each)}" is under ${found}`] : []
      })
  }

  /** The values of the controls, by the heading that each is under and its name. */
  function settings() {
    const found = {}
    let section = "", part = ""
    for (const element of shown("h2, h3, [role=status], input, select")) {
      if (ancestry(element).some((each) => each.matches("[role=dialog], [role=tabpanel]"))) continue
      if (element.matches("h2")) [section, part] = [element.textContent.replace(/^\d /, ""), ""]
      else if (element.matches("h3")) part = element.textContent
      else if (element.matches("[role=status]")) [section, part] = ["", ""]
      else if (!["range", "file", "radio"].includes(element.type)) {
        const value = element.type == "checkbox" ? element.checked : element.value
        ;(found[`${section}/${part}/${nameOf(element)}`] ??= []).push(value)
      }
    }
    return found
  }

  const views = () => [...Bokeh.index.all_views()].filter((view) => view.model.type == "Figure" && isShown(view.el))

  function layer({name, glyph, data_source}) {
    const columns = (...keys) => keys.flatMap((key) => [...(data_source.data[glyph[key]?.field] ?? [])])
    const xs = columns("x", "x0", "x1", "left", "right"), ys = columns("y", "y0", "y1", "y2", "bottom", "top")
    return {name: name ?? "", x: xs.filter(Number.isFinite), y: ys.filter(Number.isFinite)}
  }

  function plots() {
    return views().map(({model, frame}) => ({
      name: model.name ?? "",
      x: [frame.x_range.start, frame.x_range.end],
      y: [frame.y_range.start, frame.y_range.end],
      size: [frame.bbox.width, frame.bbox.height],
      layers: model.renderers.filter((each) => each.visible && each.glyph).map(layer).filter((each) => each.x.length),
    }))
  }

  /** The share of a plot that neither the window nor any box around it cuts off. */
  function shareInView(view) {
    const whole = view.el.getBoundingClientRect()
    const clips = ancestry(view.el).filter((each) => !each.matches("html, body") && isShown(each) && getComputedStyle(each).overflow != "visible")
    const boxes = [whole, new DOMRect(0, 0, innerWidth, innerHeight), ...clips.map((each) => each.getBoundingClientRect())]
    const overlap = (low, high) => Math.max(Math.min(...boxes.map((box) => box[high])) - Math.max(...boxes.map((box) => box[low])), 0)
    return (overlap("left", "right") * overlap("top", "bottom")) / (whole.width * whole.height)
  }

  /** Whatever scrolls sideways or reaches beyond the right of `edge`. A formula and a script may scroll. */
  function overflowing(within = document.documentElement, edge = within.clientWidth + within.getBoundingClientRect().left) {
    const inside = [within, ...elements(within)].filter(isShown)
    const scrolls = (each) => each.scrollWidth > each.clientWidth + 1 && (each == within || /auto|scroll/.test(getComputedStyle(each).overflowX))
    const mayScroll = (each) => each.matches("textarea, pre") || each.querySelector(":scope > * > math")
    return inside
      .filter((each) => (scrolls(each) && !mayScroll(each)) || (each.matches(CONTROLS) && each.getBoundingClientRect().right > edge + 1))
      .map((each) => `<${each.localName} class="${each.className}"> ${nameOf(each)}`)
  }

  return {covered, settings, views, plots, shareInView, overflowing}
})()
