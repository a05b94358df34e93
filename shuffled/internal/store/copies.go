package store

import "slices"

// Copies is what keeps outputs on other daemons. Front ends reach it through the store.
type Copies interface {
	// Load finds an output that has a [Spec].Name, wherever a good copy is. Read reads local files.
	Load(spec Spec, read func(Spec) (*Output, error)) (*Output, error)
	// Delete records an explicit delete, and removes the copies.
	Delete(app string, outputs Selection) error
	// Suspect checks an output against its digest, and has a good copy served in place of a damaged one.
	Suspect(app, name string)
}

// Selection picks some of an application's outputs by their [Spec].Name.
type Selection struct {
	// Names are in order.
	Names    []string `json:"names,omitempty"`
	Prefixes []string `json:"prefixes,omitempty"`
}

// SetCopies is called at most once, before the store is shared.
func (s *Store) SetCopies(copies Copies) { s.copies = copies }

func (s *Store) readOrRestore(spec Spec) (*Output, error) {
	if s.copies == nil || spec.Name == "" {
		return s.read(spec)
	}
	return s.copies.Load(spec, s.read)
}

// DeleteCopies must come before an explicit delete of outputs, or they would be served from their copies.
func (s *Store) DeleteCopies(app string, outputs Selection) error {
	if s.copies == nil || len(outputs.Names)+len(outputs.Prefixes) == 0 {
		return nil
	}
	outputs.Names = slices.Compact(slices.Sorted(slices.Values(outputs.Names)))
	return s.copies.Delete(app, outputs)
}

// Suspect passes on a client's claim that an output is damaged.
func (s *Store) Suspect(app, name string) {
	if s.copies != nil {
		s.copies.Suspect(app, name)
	}
}

// Annex returns a disk for a directory of the daemon's own, which it creates.
// It is never searched or watched, and a store has room for one.
func (s *Store) Annex(dir string) (*Disk, error) {
	path, err := makeDir(dir)
	return &Disk{path: path, maxCalls: s.disks[0].maxCalls}, err
}
