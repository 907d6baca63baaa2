package config

import (
	"fmt"
	"net/url"
	"strings"
)

// CORS says which web pages may read rows from a browser. They still need a token.
type CORS struct {
	// Origins are such as https://app.example or https://*.example, or * for any. Default: none.
	Origins []string `json:"origins,omitempty"`
}

func (c CORS) validate() error {
	for _, origin := range c.Origins {
		plain := strings.Replace(origin, "://*.", "://", 1)
		u, err := url.Parse(plain)
		if origin != "*" && (err != nil || u.Host == "" || plain != u.Scheme+"://"+u.Host || strings.Contains(plain, "*")) {
			return fmt.Errorf("cors.origins: %q is not an origin: write https://app.example, with no path or final slash", origin)
		}
	}
	return nil
}
