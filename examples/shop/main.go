// Command shop is an HTTP service that sells from a stock which three regions share.
//
//	go run ./examples/shop                            # or with -cluster FILE, any number of them
//	curl -X PUT  localhost:8080/stock/tea -d 2
//	curl -X POST localhost:8080/orders/tea            # the third gets 409
//	curl 'localhost:8080/stock?after=jam&limit=10'
//
// With -outbox FILE it also appends each order to that file, whichever shop took it.
package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"flag"
	"log"
	"net/http"
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

var stock = runtime.Table[int]{Prefix: "stock/"}

var errNoSuchItem = errors.New("there is no such item")

func newShop(cluster *runtime.Cluster) (http.Handler, error) {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /stock", func(w http.ResponseWriter, r *http.Request) {
		limit, err := strconv.Atoi(cmp.Or(r.FormValue("limit"), "100"))
		if err != nil || limit < 1 || limit > 1000 {
			http.Error(w, "limit must be from 1 to 1000", http.StatusBadRequest)
			return
		}
		page := map[string]int{}
		err = cluster.View(r.Context(), runtime.ViewOptions{}, func(tx *runtime.Tx) error { // from this region's replica
			for row, err := range stock.Range(tx, kv.Range{After: r.FormValue("after"), Limit: limit}) {
				if err != nil {
					return err
				}
				page[row.Name] = row.Value
			}
			return nil
		})
		answer(w, page, err)
	})
	mux.HandleFunc("PUT /stock/{item}", func(w http.ResponseWriter, r *http.Request) {
		var count int
		if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, 64)).Decode(&count); err != nil {
			http.Error(w, "the body must be a whole number", http.StatusBadRequest)
			return
		}
		answer(w, count, stock.Load(r.Context(), cluster, map[string]int{r.PathValue("item"): count}))
	})
	mux.HandleFunc("POST /orders/{item}", func(w http.ResponseWriter, r *http.Request) {
		item, id := r.PathValue("item"), rand.Text()
		left, err := runtime.Call(r.Context(), cluster, func(tx *runtime.Tx) (int, error) {
			count, present, err := stock.Get(tx, item)
			if err != nil {
				return 0, err
			} else if !present {
				return 0, errNoSuchItem
			}
			stock.Put(tx, item, count-1)
			outbox.Put(tx, id, item)
			return count - 1, nil
		})
		answer(w, left, err)
	})
	return mux, cluster.Configure(runtime.TxOptions{Predicates: []monitor.Predicate{
		monitor.Never("stock is never negative", monitor.Compare("stock/{item}", monitor.OpLess, 0)),
	}})
}

func answer[T any](w http.ResponseWriter, result T, err error) {
	switch _, refused := errors.AsType[*runtime.PredicateError](err); {
	case err == nil:
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(result) // the caller may have gone
	case refused:
		http.Error(w, "out of stock", http.StatusConflict)
	case errors.Is(err, errNoSuchItem):
		http.Error(w, err.Error(), http.StatusNotFound)
	case errors.Is(err, kv.ErrInvalid):
		http.Error(w, err.Error(), http.StatusBadRequest)
	case errors.Is(err, runtime.ErrInDoubt): // to repeat the request could sell twice
		http.Error(w, err.Error(), http.StatusGatewayTimeout)
	default:
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	}
}

func serve(ctx context.Context, address, file, ordersFile string) (err error) {
	var cluster *runtime.Cluster
	if file == "" {
		cluster, err = runtime.Start(runtime.Config{Store: kv.Config{Network: kv.Global()}})
	} else {
		cluster, err = runtime.Dial(ctx, kv.DialConfig{File: file}, runtime.Telemetry{})
	}
	if err != nil {
		return err
	}
	defer cluster.Close()
	shop, err := newShop(cluster)
	if err != nil {
		return err
	}
	server, failed := &http.Server{Addr: address, Handler: shop, ReadHeaderTimeout: 10 * time.Second}, make(chan error, 2)
	go func() { failed <- server.ListenAndServe() }()
	if ordersFile != "" {
		go func() { failed <- relayTo(ctx, cluster, ordersFile) }()
	}
	select {
	case err = <-failed:
	case <-ctx.Done():
	}
	if ctx.Err() != nil {
		return server.Shutdown(context.WithoutCancel(ctx))
	}
	return err
}

// relayTo appends the outbox's orders to a file, as lines of JSON.
func relayTo(ctx context.Context, cluster *runtime.Cluster, path string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|os.O_SYNC, 0o644)
	if err != nil {
		return err
	}
	defer f.Close()
	lines := json.NewEncoder(f)
	return relay{cluster, func(o order) error { return lines.Encode(o) }}.run(ctx)
}

func main() {
	address := flag.String("listen", "127.0.0.1:8080", "the address to serve at")
	file := flag.String("cluster", "", "the file of a running cluster (default an embedded one)")
	ordersFile := flag.String("outbox", "", "the file to append orders to; give it to one shop of a cluster")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills
	if err := serve(ctx, *address, *file, *ordersFile); err != nil {
		log.Fatal(err)
	}
}
