package clusterfile

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

var (
	hostName     = regexp.MustCompile(`^[\pL\pN_][\pL\pN_-]*(\.[\pL\pN_][\pL\pN_-]*)*\.?$`)
	dottedDigits = regexp.MustCompile(`^[\d.]+$`)
)

// parseHost takes a name or an IP address as a user gives it, and returns it as net.JoinHostPort needs it.
func parseHost(given string) (string, error) {
	host := given
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host = host[1 : len(host)-1]
	}
	ip, notIP := netip.ParseAddr(host)
	_, _, noPort := net.SplitHostPort(given)
	switch quoted := text.Quote(given); {
	case notIP == nil && ip.IsUnspecified():
		return "", fmt.Errorf("%s is not a host that others can reach; name one, and give the server a listen in the file if it needs that", quoted)
	case notIP == nil && text.Printable(host) == host, hostName.MatchString(host) && !dottedDigits.MatchString(host):
		return host, nil
	case strings.Contains(given, "://"):
		return "", fmt.Errorf("%s is a URL, not a host; give only its name or address", quoted)
	case noPort == nil:
		return "", fmt.Errorf("%s has a port, and is not a host; give only its name or address, and the first port with --base-port", quoted)
	default:
		return "", fmt.Errorf("%s is not a host's name or address", quoted)
	}
}

// parseAddress takes a host with or without a port. Without one it gets otherwise.
func parseAddress(given, otherwise string) (string, error) {
	host, port, err := net.SplitHostPort(given)
	if err != nil || strings.Contains(given, "://") {
		host, port = given, otherwise
	}
	host, err = parseHost(host)
	return net.JoinHostPort(host, port), err
}
