package main

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

func TestShopsInThreeRegionsSellJustTheStock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster, err := runtime.Start(runtime.Config{Store: kv.Config{Network: kv.Global(), NoSync: true}})
		if err != nil {
			t.Fatal(err)
		}
		defer cluster.Close()
		var shops []http.Handler
		for _, site := range cluster.Sites() {
			shop, err := newShop(site)
			if err != nil {
				t.Fatal(err)
			}
			shops = append(shops, shop)
		}
		request := func(shop int, method, path, body string) *httptest.ResponseRecorder {
			w := httptest.NewRecorder()
			shops[shop].ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), method, path, strings.NewReader(body)))
			return w
		}
		request(0, "PUT", "/stock/tea", "10")

		var mu sync.Mutex
		var buyers sync.WaitGroup
		statuses := map[int]int{}
		for i := range 30 {
			buyers.Go(func() {
				status := request(i%3, "POST", "/orders/tea", "").Code
				mu.Lock()
				defer mu.Unlock()
				statuses[status]++
			})
		}
		buyers.Wait()
		if !maps.Equal(statuses, map[int]int{http.StatusOK: 10, http.StatusConflict: 20}) {
			t.Errorf("statuses %v", statuses)
		}
		if got := request(2, "GET", "/stock", "").Body.String(); got != `{"tea":0}`+"\n" {
			t.Errorf("the stock is %s", got)
		}
		for _, item := range []string{"jam", "egg", "ham"} {
			request(1, "PUT", "/stock/"+item, "1")
		}
		if got := request(1, "GET", "/stock?after=egg&limit=2", "").Body.String(); got != `{"ham":1,"jam":1}`+"\n" {
			t.Errorf("the page is %s", got)
		}
		if missing, bad := request(1, "POST", "/orders/fig", "").Code, request(1, "PUT", "/stock/fig", "some").Code; missing != http.StatusNotFound || bad != http.StatusBadRequest {
			t.Errorf("got %d for a missing item, and %d for a bad count", missing, bad)
		}
	})
}
