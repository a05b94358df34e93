package send

import (
	"errors"
	"net"
	"os"
	"time"
)

// socket is a connection whose writes fail once the peer has taken nothing for
// the stall timeout, however long they last in all. It lies beneath TLS, which
// does not survive an expired deadline.
type socket struct {
	net.Conn
	stall   time.Duration
	renewed time.Time // when the write deadline was last set
	err     error     // the first failure, so that TLS's goodbye does not stall again
}

// The kernel wakes a writer only when much of the socket's buffer is free, which
// a slow reader can take long to bring about. So a blocked write tries again
// this many times within the timeout, and any byte accepted counts as progress.
const triesPerStall = 4

func (s *socket) Write(p []byte) (int, error) {
	n, err := s.persist(func(done int64) (int64, error) {
		n, err := s.Conn.Write(p[done:])
		return int64(n), err
	})
	return int(n), err
}

// persist repeats write, which is told how much is done, while it only runs out of time.
func (s *socket) persist(write func(done int64) (int64, error)) (done int64, err error) {
	if s.err != nil {
		return 0, s.err
	}
	period := s.stall / triesPerStall
	for progressed := time.Now(); ; {
		// Moving a deadline locks a timer heap, so one that is far enough away is left alone.
		if time.Since(s.renewed) > period/2 {
			s.renewed = time.Now()
			if s.err = s.SetWriteDeadline(s.renewed.Add(period)); s.err != nil {
				return done, s.err
			}
		}
		n, err := write(done)
		done += n
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			s.err = err
			return done, err
		}
		if n > 0 {
			progressed = time.Now()
		} else if time.Since(progressed) >= s.stall {
			s.err = err
			return done, err
		}
	}
}
