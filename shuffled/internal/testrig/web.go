package testrig

import (
	"fmt"
	"testing"
)

// Get makes an unsigned request on a connection of its own.
func Get(t testing.TB, address, target string) (status int, body string) {
	t.Helper()
	client := Dial(t, address)
	defer client.Close()
	client.Send(fmt.Appendf(nil, "GET %s HTTP/1.1\r\nHost: test\r\n\r\n", target))
	reply := client.Receive()
	Check(t, reply.Err)
	return reply.Status, string(reply.Body)
}
