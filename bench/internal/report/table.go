package report

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Table returns the workload's figures in Markdown, aligned for a terminal too.
func (w *Workload) Table() string {
	rows := [][]string{{""}}
	for _, measure := range w.Shown {
		rows[0] = append(rows[0], string(measure))
	}
	for _, server := range w.Servers {
		row := []string{server}
		for _, measure := range w.Shown {
			cell := ""
			if s := w.Samples[server][measure]; len(s) > 0 {
				cell = fmt.Sprintf("%s ±%.0f%%", Number(s.Median()), 100*s.Spread())
			}
			row = append(row, cell)
		}
		rows = append(rows, row)
	}
	return fmt.Sprintf("### %s\n\n%s\n\n%s\n", w.Name, w.About, markdown(rows))
}

// TargetTable returns a table of the targets whose figures were measured.
func (r *Report) TargetTable(targets []Target) string {
	rows := [][]string{{"Workload", "Measure", "Ours", "Against", "Ratio", "Target", ""}}
	for _, t := range targets {
		verdict, measured := t.Judge(r)
		if !measured {
			continue
		}
		outcome := "met"
		if !verdict.Met {
			outcome = "MISSED"
		}
		rows = append(rows, []string{t.Workload, string(t.Measure), t.Server, verdict.Rival, Number(verdict.Ratio), t.String(), outcome})
	}
	if len(rows) == 1 {
		return ""
	}
	return "### Targets\n\n" + markdown(rows) + "\n"
}

// Number returns a figure to three significant digits, with commas between thousands.
func Number(v float64) string {
	if v < 0.0005 || math.IsInf(v, 0) || math.IsNaN(v) {
		return strconv.FormatFloat(v, 'f', 0, 64)
	}
	v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'e', 2, 64), 64)
	text := strconv.FormatFloat(v, 'f', min(3, max(0, 2-int(math.Floor(math.Log10(v))))), 64)
	for i := len(text) - 3; v >= 1000 && i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

func markdown(rows [][]string) string {
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	var b strings.Builder
	for r, row := range rows {
		for i, cell := range row {
			fmt.Fprintf(&b, "| %-*s ", widths[i], cell)
		}
		b.WriteString("|\n")
		if r == 0 {
			for _, width := range widths {
				b.WriteString("|" + strings.Repeat("-", width+2))
			}
			b.WriteString("|\n")
		}
	}
	return b.String()
}
