package runtime

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/internal/wire"
)

// A post is one process's clients in one region.
type post struct {
	Region, Clients int
	// Trip is how long they wait for their quorum, and Think how long a task takes apart from that. Trip is
	// negative if it is unknown, as it is while no node is away.
	Trip, Think time.Duration

	// The clients of a stranded post have lost their near replica. They keep their seats, and get no tasks.
	stranded bool
}

// postsIn spreads clients over regions, in blocks.
func postsIn(regions []int, clients int) (posts []post) {
	for i := range clients {
		if region := regions[i*len(regions)/clients]; len(posts) == 0 || posts[len(posts)-1].Region != region {
			posts = append(posts, post{Region: region, Trip: -1})
		}
		posts[len(posts)-1].Clients++
	}
	return posts
}

func countClients(posts []post) (clients int) {
	for _, p := range posts {
		clients += p.Clients
	}
	return clients
}

// strand decides which posts are to go without tasks, and reports whether that has changed. While a node is away,
// they are those that would take several times as long over a task as the best placed. The job would wait for their
// share long after the others had finished.
func (w *crew) strand(nodeAway bool) (changed bool) {
	best := time.Duration(math.MaxInt32) * time.Microsecond
	for _, h := range w.hands {
		for _, p := range h.posts {
			if p.Trip >= 0 {
				best = min(best, p.Trip+p.Think)
			}
		}
	}
	working := false
	for _, h := range w.hands {
		for i := range h.posts {
			p := &h.posts[i]
			limit := 4*best + 2*time.Millisecond
			if p.stranded { // a change ends the epoch, so a close call must not be made again and again
				limit /= 2
			}
			stranded := nodeAway && (p.Trip > limit || p.Trip < 0 && p.stranded)
			changed, working, p.stranded = changed || stranded != p.stranded, working || !stranded, stranded
		}
	}
	if !working && len(w.hands) > 0 { // those that could work have left
		return w.strand(false)
	}
	return changed
}

// plan numbers the clients in order of region, the stranded last, and tells one process its part.
func (w *crew) plan(nonce string) wire.Plan {
	plan := wire.Plan{Generation: w.generation, Missing: max(0, w.awaited-len(w.hands))}
	type place struct {
		post
		own   bool
		first int // among its process's clients
	}
	var places []place
	for rank, h := range w.hands {
		var regions []int
		for i, p := range h.posts {
			regions, places = append(regions, p.Region), append(places, place{p, h.nonce == nonce, countClients(h.posts[:i])})
		}
		if plan.Joined, plan.Seats = append(plan.Joined, regions), plan.Seats+h.seats; h.nonce == nonce {
			plan.Rank, plan.Own = rank, make([]int, countClients(h.posts))
		}
	}
	order := func(p place) int {
		if p.stranded {
			return math.MaxInt
		}
		return p.Region
	}
	slices.SortStableFunc(places, func(a, b place) int { return cmp.Compare(order(a), order(b)) })
	for _, p := range places {
		for i := range p.Clients {
			if p.own {
				plan.Own[p.first+i] = plan.Clients
			}
			if plan.Clients++; !p.stranded {
				plan.Regions = append(plan.Regions, p.Region)
			}
		}
	}
	return plan
}
