package store

import (
	"cmp"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// searchPatience is how long a search waits for one disk before it also asks the next.
const searchPatience = 100 * time.Millisecond

// taker gets a descriptor to own, within the turn in which it was opened.
type taker func(found pinned, fd int) error

// find opens path on the first disk that has it, and hands the descriptor to
// take. A disk that fails is passed over, and its error stands only if no other
// has the file. One that is slow to answer is overtaken.
func find(disks []*Disk, path Path, spec *Spec, take taker) (pinned, error) {
	if path.Disk != nil {
		disks = []*Disk{path.Disk}
	}
	if len(disks) > 1 {
		s := &search{name: path.Name, app: spec.App, owner: spec.Owner, take: take, untried: laggardsLast(disks), done: make(chan struct{})}
		return s.run()
	}
	for _, disk := range disks {
		found := pinned{disk: disk, name: path.Name, app: spec.App}
		if opened, err := found.pin(spec.Owner, take); opened || !isAbsent(err) {
			return found, err
		}
	}
	return pinned{}, missing(path.Name)
}

// findData looks beside the index first, and elsewhere only once it knows that
// nothing is there: a file of that name on another disk may go with another index.
func (s *Store) findData(beside *Disk, spec *Spec, take taker) error {
	_, err := find([]*Disk{beside}, spec.Data, spec, take)
	if errors.Is(err, ErrMissing) && spec.Data.Disk == nil {
		others := slices.DeleteFunc(slices.Clone(s.disks), func(d *Disk) bool { return d == beside })
		_, err = find(others, spec.Data, spec, take)
	}
	return err
}

func missing(name string) error { return fmt.Errorf("%s: %w", name, ErrMissing) }

func laggardsLast(disks []*Disk) []*Disk {
	if !slices.ContainsFunc(disks, func(d *Disk) bool { return d.overtaken.Load() > 0 }) {
		return disks
	}
	var prompt, late []*Disk
	for _, disk := range disks {
		if disk.overtaken.Load() > 0 {
			late = append(late, disk)
		} else {
			prompt = append(prompt, disk)
		}
	}
	return append(prompt, late...)
}

// search looks for one name on several disks. A system call cannot be
// interrupted, so the calls are made by walkers that the caller can leave behind.
// There is one, and another each time that the caller's patience runs out.
type search struct {
	name, app string
	owner     *uint32
	take      taker
	done      chan struct{}

	mu      sync.Mutex
	untried []*Disk
	asking  []*question
	winner  *Disk // has the file, and is in take
	over    bool

	// The outcome, which does not change once the search is over.
	found    pinned
	err      error
	panicked any
}

type question struct {
	disk      *Disk
	overtaken bool
}

func (s *search) run() (pinned, error) {
	patience := time.NewTicker(searchPatience)
	defer patience.Stop()
	go s.walk()
	for {
		select {
		case <-patience.C:
			s.overtake()
		case <-s.done:
			if s.panicked != nil {
				panic(s.panicked) // Here it costs one connection, and in a walker the process.
			}
			return s.found, s.err
		}
	}
}

func (s *search) walk() {
	for q := s.next(); q != nil; q = s.next() {
		s.ask(q)
	}
}

func (s *search) next() *question {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.over || s.winner != nil || len(s.untried) == 0 {
		return nil
	}
	q := &question{disk: s.untried[0]}
	s.untried, s.asking = s.untried[1:], append(s.asking, q)
	return q
}

func (s *search) ask(q *question) {
	found := pinned{disk: q.disk, name: s.name, app: s.app}
	var err error
	defer func() { s.answer(q, found, err, recover()) }()
	_, err = found.pin(nil, func(found pinned, fd int) error {
		if !s.claim(q.disk) {
			unix.Close(fd)
			return nil
		}
		return found.handOver(fd, s.owner, s.take)
	})
}

func (s *search) claim(disk *Disk) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.over && s.winner == nil {
		s.winner = disk
	}
	return s.winner == disk
}

func (s *search) answer(q *question, found pinned, err error, panicked any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if q.overtaken {
		q.disk.overtaken.Add(-1)
	}
	s.asking = slices.DeleteFunc(s.asking, func(other *question) bool { return other == q })
	switch {
	case s.over:
	case panicked != nil:
		s.panicked = fmt.Sprintf("%v\n%s", panicked, debug.Stack())
		s.end(nil)
	case s.winner == q.disk:
		s.found = found
		s.end(err)
	case s.winner == nil:
		if s.err == nil && !isAbsent(err) {
			s.err = err
		}
		if len(s.untried)+len(s.asking) == 0 {
			s.end(cmp.Or(s.err, missing(s.name)))
		}
	}
}

// overtake starts on the next disk, or gives up if only isolated ones are left to hear from.
func (s *search) overtake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.over {
		return
	}
	var isolated error
	var hopeful bool
	for _, q := range s.asking {
		if !q.overtaken {
			q.overtaken = true
			q.disk.overtaken.Add(1)
		}
		if s.winner == nil || s.winner == q.disk {
			err := q.disk.isolation()
			isolated, hopeful = cmp.Or(isolated, err), hopeful || err == nil
		}
	}
	switch {
	case s.winner == nil && len(s.untried) > 0:
		go s.walk()
	case !hopeful:
		s.end(fmt.Errorf("%s: %w", s.name, isolated))
	}
}

func (s *search) end(err error) {
	s.err, s.over = err, true
	close(s.done)
}

// pin opens the file, records its identity, and calls take.
func (p *pinned) pin(owner *uint32, take taker) (opened bool, err error) {
	if err := p.disk.enter(p.app); err != nil {
		return false, fmt.Errorf("%s: %w", p.name, err)
	}
	defer p.disk.leave()
	var fd int
	if fd, p.id, err = p.disk.openFile(p.name); err != nil {
		return false, err
	}
	return true, p.handOver(fd, owner, take)
}

func (p *pinned) handOver(fd int, owner *uint32, take taker) error {
	if owner != nil && p.id.owner != *owner {
		unix.Close(fd)
		return fmt.Errorf("%s: %w: uid %d, but the application's user has uid %d", p.disk.join(p.name), ErrWrongOwner, p.id.owner, *owner)
	}
	return take(*p, fd)
}
