package apps

import (
	"context"
	"fmt"
	"os/exec"
	"os/user"
	"strconv"
	"strings"
	"sync"
	"time"
)

// cachedUID remembers a user's id for good, and a failure to find it for a second.
type cachedUID struct {
	mu    sync.Mutex
	value uint32
	err   error
	asked time.Time
}

// UID returns the id that the application's user has on this machine.
func (a *App) UID() (uint32, error) {
	c := &a.uid
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.asked.IsZero() || c.err != nil && time.Since(c.asked) > time.Second {
		c.value, c.err = lookUpUID(a.User)
		c.asked = time.Now()
	}
	return c.value, c.err
}

func lookUpUID(name string) (uint32, error) {
	var digits string
	if account, err := user.Lookup(name); err == nil {
		digits = account.Uid
	} else {
		// Without cgo Go reads only /etc/passwd, and a secure cluster's users are
		// usually in LDAP. id(1) asks every source that the machine has.
		ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
		defer cancel()
		output, err := exec.CommandContext(ctx, "id", "-u", "--", name).Output()
		if err != nil {
			return 0, fmt.Errorf("cannot check owners: this machine does not know the user %q (id: %w)", name, err)
		}
		digits = strings.TrimSpace(string(output))
	}
	uid, err := strconv.ParseUint(digits, 10, 32)
	return uint32(uid), err
}
