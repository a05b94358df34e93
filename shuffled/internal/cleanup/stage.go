package cleanup

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// ErrBadStage means that a stage's description selects nothing safely.
var ErrBadStage = errors.New("bad stage")

// separators may follow a stage's name in a map id. They keep stage 1 from matching stage 10.
const separators = "_-."

// DeleteStage deletes some of an application's outputs. A failure is not retried
// here: by then the engine may have run the stage again.
func (c *Cleaner) DeleteStage(app *apps.App, stage control.Stage) error {
	dir, match, err := selectStage(app.Dir, stage)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrBadStage, err)
	}
	if err := cmp.Or(c.cfg.Store.DeleteCopies(app.ID, copiesOf(stage)), c.cfg.Store.RemoveContext(c.alive, dir, match)); err != nil {
		c.report(app.ID, err)
		return err
	}
	c.deletedStages.Add(1)
	c.cfg.Logger.Info("deleted a stage", "app", app.ID, "dag", stage.DAG, "stage", stage.Name)
	return nil
}

func selectStage(appDir string, stage control.Stage) (dir string, match func(name string) bool, err error) {
	dag := stage.DAG
	switch {
	case dag < 0:
		return "", nil, fmt.Errorf("%d is not the number of a DAG", dag)
	case dag == 0:
		dag = layout.NoDAG
	case stage.Name == "":
		return appDir, func(name string) bool { return name == layout.DAGDir(dag) }, nil
	}
	stem := strings.TrimRight(stage.Name, separators)
	return appDir + "/" + layout.OutputsDir(dag), func(name string) bool {
		rest, ok := strings.CutPrefix(name, stage.Name)
		return ok && (rest == "" || stem != stage.Name || strings.IndexByte(separators, rest[0]) >= 0)
	}, layout.CheckName("stage's name", stage.Name)
}

// copiesOf selects among copies what selectStage does among directories.
func copiesOf(stage control.Stage) store.Selection {
	name := layout.OutputsDir(cmp.Or(stage.DAG, layout.NoDAG)) + "/" + stage.Name
	if stage.Name == "" || strings.TrimRight(name, separators) != name {
		return store.Selection{Prefixes: []string{name}}
	}
	copies := store.Selection{Names: []string{name}}
	for _, separator := range separators {
		copies.Prefixes = append(copies.Prefixes, name+string(separator))
	}
	return copies
}
