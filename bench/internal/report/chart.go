package report

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

// Panel is one bar chart among several.
type Panel struct {
	Title    string
	Workload string
	Measure  Measure
	Bars     []Bar
}

// Bar is one server's place in a panel.
type Bar struct {
	Server, Label string
	Color         string
}

// The chart's dimensions, in pixels.
const (
	columns     = 3
	margin      = 16
	panelWidth  = 300
	titleHeight = 42
	rowHeight   = 21
	barHeight   = 14
	labelWidth  = 122
	barWidth    = 112
)

// Chart draws the panels that have figures as an SVG: a bar to each median, and a line from the least value to the greatest.
func (r *Report) Chart(panels []Panel, caption string) string {
	var measured []Panel
	for _, p := range panels {
		p.Bars = slices.DeleteFunc(slices.Clone(p.Bars), func(b Bar) bool { return r.Find(p.Workload, b.Server, p.Measure) == nil })
		if len(p.Bars) > 0 {
			measured = append(measured, p)
		}
	}
	var body strings.Builder
	y := margin
	for row := range slices.Chunk(measured, columns) {
		bars := 0
		for i, p := range row {
			fmt.Fprintf(&body, "<g transform=\"translate(%d %d)\">\n%s</g>\n", margin+i*panelWidth, y, r.drawPanel(p))
			bars = max(bars, len(p.Bars))
		}
		y += titleHeight + bars*rowHeight + margin
	}
	// The background is opaque so that the chart reads the same on a dark page.
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" role="img" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#1f2328">
<title>Benchmark results</title>
<rect width="100%%" height="100%%" rx="6" fill="#fff"/>
%s<text x="%d" y="%d" font-size="11" fill="#59636e">%s</text>
</svg>
`, 2*margin+columns*panelWidth, y+2*margin-8, body.String(), margin, y+8, html.EscapeString(caption))
}

func (r *Report) drawPanel(p Panel) string {
	direction := "lower"
	if p.Measure.HigherIsBetter() {
		direction = "higher"
	}
	var b strings.Builder
	fmt.Fprintf(&b, "<text y=\"14\" font-size=\"14\" font-weight=\"bold\">%s</text>\n", html.EscapeString(p.Title))
	fmt.Fprintf(&b, "<text y=\"31\" font-size=\"11\" fill=\"#59636e\">%s; %s is better</text>\n", html.EscapeString(string(p.Measure)), direction)
	greatest := 0.0
	for _, bar := range p.Bars {
		greatest = max(greatest, slices.Max(r.Find(p.Workload, bar.Server, p.Measure)))
	}
	x := func(value float64) float64 { return labelWidth + barWidth*value/greatest }
	for i, bar := range p.Bars {
		s, top := r.Find(p.Workload, bar.Server, p.Measure), titleHeight+i*rowHeight
		fmt.Fprintf(&b, `<text y="%d">%s</text>`, top+barHeight-3, html.EscapeString(bar.Label))
		fmt.Fprintf(&b, `<rect x="%d" y="%d" width="%.1f" height="%d" fill="%s"/>`, labelWidth, top, x(s.Median())-labelWidth, barHeight, bar.Color)
		fmt.Fprintf(&b, `<path d="M%.1f %dH%.1f" stroke="#1f2328"/>`, x(slices.Min(s)), top+barHeight/2, x(slices.Max(s)))
		fmt.Fprintf(&b, "<text x=\"%.1f\" y=\"%d\">%s</text>\n", x(slices.Max(s))+5, top+barHeight-3, Number(s.Median()))
	}
	return b.String()
}
