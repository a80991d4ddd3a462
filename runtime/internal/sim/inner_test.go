package sim

import (
	"unsafe"

	"github.com/mulligan-kv/mulligan/runtime"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/cluster"
)

// A runtime.Cluster and a runtime.Tx are each one unexported pointer. The simulation reaches through them, so that the public
// package needs no back door.

func innerOf(c *runtime.Cluster) *cluster.Cluster { return *(**cluster.Cluster)(unsafe.Pointer(c)) }

func outerOf(c *cluster.Cluster) *runtime.Cluster { return (*runtime.Cluster)(unsafe.Pointer(&c)) }

// workerAndTask returns the numbers by which events name the attempt that has tx.
func workerAndTask(tx *runtime.Tx) [2]int {
	inner := *(**txn.Tx)(unsafe.Pointer(tx))
	return [2]int{inner.Worker, inner.Task}
}
