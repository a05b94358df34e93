package wire

import (
	"crypto/tls"
	"net"
)

// TLSClient secures a connection to a daemon. Unless the config names a server,
// the certificate is checked against the host in address.
func TLSClient(socket net.Conn, config *tls.Config, address string) *tls.Conn {
	if config.ServerName == "" {
		config = config.Clone()
		config.ServerName, _, _ = net.SplitHostPort(address) // Without a name the handshake fails.
	}
	return tls.Client(socket, config)
}
