// Command shop is an HTTP service that sells from a stock which three regions share.
//
//	go run ./examples/shop                            # or with -cluster FILE, any number of them
//	curl -X PUT  localhost:8080/stock/tea -d 2
//	curl -X POST localhost:8080/orders/tea            # the third gets 409
//	curl localhost:8080/stock
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"log"
	"net/http"
	"os"
	"os/signal"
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
		rows, err := stock.ReadAll(r.Context(), cluster)
		answer(w, rows, err)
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
		item := r.PathValue("item")
		left, err := runtime.Call(r.Context(), cluster, func(tx *runtime.Tx) (int, error) {
			count, present, err := stock.Get(tx, item)
			if err != nil {
				return 0, err
			} else if !present {
				return 0, errNoSuchItem
			}
			stock.Put(tx, item, count-1)
			tx.AfterCommit(func() { log.Printf("sold one of %q", item) })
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

func serve(ctx context.Context, address, file string) (err error) {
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
	server, failed := &http.Server{Addr: address, Handler: shop, ReadHeaderTimeout: 10 * time.Second}, make(chan error, 1)
	go func() { failed <- server.ListenAndServe() }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		return server.Shutdown(context.WithoutCancel(ctx))
	}
}

func main() {
	address := flag.String("listen", "127.0.0.1:8080", "the address to serve at")
	file := flag.String("cluster", "", "the file of a running cluster (default an embedded one)")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills
	if err := serve(ctx, *address, *file); err != nil {
		log.Fatal(err)
	}
}
