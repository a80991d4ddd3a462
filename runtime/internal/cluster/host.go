package cluster

import "github.com/mulligan-kv/mulligan/runtime/internal/client"

// Host returns this process's side of the cluster.
func (c *Cluster) Host() *client.Host { return &c.clients }
