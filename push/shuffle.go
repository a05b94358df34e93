package push

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/layout"
)

// The bounds keep every message within one frame.
const (
	maxMaps       = 1 << 22
	maxPartitions = 1 << 18
)

// Shuffle describes the exchange between two stages. The first writer registers
// it, and all others must describe it alike.
type Shuffle struct {
	// Name tells it from the application's other shuffles.
	Name string `json:"name"`
	// Maps is the number of producers. Each must commit, even with no output.
	Maps       int `json:"maps"`
	Partitions int `json:"partitions"`
	// Codec compresses each batch.
	Codec format.Codec `json:"codec"`
	// SplitSize is the bytes at which a partition moves on to a new file. No file
	// takes a batch once it has twice as many. The default is 1 GiB.
	SplitSize int64 `json:"split_size"`
}

func (s Shuffle) withDefaults() Shuffle {
	s.SplitSize = cmp.Or(s.SplitSize, 1<<30)
	return s
}

func (s Shuffle) check() error {
	switch {
	case s.Maps < 1 || s.Maps > maxMaps:
		return fmt.Errorf("a shuffle has from 1 to %d maps, not %d", maxMaps, s.Maps)
	case s.Partitions < 1 || s.Partitions > maxPartitions:
		return fmt.Errorf("a shuffle has from 1 to %d partitions, not %d", maxPartitions, s.Partitions)
	case s.SplitSize < 1:
		return fmt.Errorf("the split size is %d", s.SplitSize)
	}
	return checkName(s.Name)
}

func checkName(shuffle string) error { return layout.CheckName("shuffle's name", shuffle) }

// ErrSuperseded means that another attempt of the map has won. The output of this
// one is ignored, and the map needs no further attempt.
var ErrSuperseded = errors.New("another attempt of the map has won")

// RerunError is why a shuffle cannot be committed: some maps have no winning
// attempt, because none has committed or because its data was lost. Run them
// again, and then commit again. The other maps' output is kept.
type RerunError struct {
	Shuffle string
	// Maps is in ascending order.
	Maps []int
}

// Error names the shuffle and the first few maps.
func (e *RerunError) Error() string {
	const shown = 10
	list := fmt.Sprint(e.Maps[:min(len(e.Maps), shown)])
	if len(e.Maps) > shown {
		list += fmt.Sprintf(" and %d more", len(e.Maps)-shown)
	}
	return fmt.Sprintf("shuffle %s lacks the output of maps %s", e.Shuffle, list)
}
