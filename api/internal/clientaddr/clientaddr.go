// Package clientaddr finds the address that a request came from, behind trusted proxies too.
package clientaddr

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// Of walks X-Forwarded-For from its end, for as long as trusted proxies wrote it.
func Of(r *http.Request, proxies []netip.Prefix) string {
	address := parse(r.RemoteAddr)
	hops := strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")
	for _, hop := range slices.Backward(hops) {
		previous := parse(strings.TrimSpace(hop))
		if !previous.IsValid() || !slices.ContainsFunc(proxies, func(p netip.Prefix) bool { return p.Contains(address) }) {
			break
		}
		address = previous
	}
	return address.String()
}

func parse(text string) netip.Addr {
	address, _ := netip.ParseAddr(text)
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		address = withPort.Addr()
	}
	return address.Unmap().WithZone("")
}
