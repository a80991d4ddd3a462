package otelenv

import (
	"context"
	"fmt"
	"net/http"
	"time"
)

// addProbes serves /healthz, and /readyz if ready is not nil. A server that has failed exits, so one that answers at all is healthy.
func addProbes(routes *http.ServeMux, ready func(context.Context) error) {
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	if ready == nil {
		return
	}
	routes.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		const timeout = 900 * time.Millisecond // a probe usually waits for a second
		ctx, cancel := context.WithTimeout(r.Context(), timeout)
		defer cancel()
		if err := ready(ctx); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
}
