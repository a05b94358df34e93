package ledger

import (
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/shuffle/shuffle/shuffled/internal/peers"
	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

func TestARecordThatComesTwiceIsAnsweredOnlyOnceItHasBeenActedOn(t *testing.T) {
	l, _ := open(t)
	const self = "127.0.0.1:1" // The cluster never runs, so nothing is dialled.
	cluster, err := peers.New(peers.Config{Members: []string{self}, Advertise: self, Secret: []byte("secret")})
	rig.Check(t, err)
	merge(t, l, deletion(1, "earlier"))
	synctest.Test(t, func(t *testing.T) {
		acted := make(chan struct{})
		g := NewGossip(l, cluster, func(string) { <-acted }, nil)
		var answered atomic.Int32
		send := func(r Record) {
			go func() {
				if err := g.take(message{Records: []Record{r}}); err != nil {
					t.Error(err)
				}
				answered.Add(1)
			}()
			synctest.Wait()
		}
		send(registration(2, "u"))
		if send(registration(2, "u")); answered.Load() != 0 {
			t.Error("it was answered before it had been acted on")
		}
		before := answered.Load()
		if send(deletion(1, "earlier")); answered.Load() != before+1 {
			t.Error("another record had to wait")
		}
		close(acted)
		if synctest.Wait(); answered.Load() != 3 {
			t.Errorf("%d of 3 were answered", answered.Load())
		}
	})
}
