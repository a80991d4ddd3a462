//go:build unix

package snapshot

import "golang.org/x/sys/unix"

// mapMemory returns zeroed memory that costs nothing until it is touched, and is outside Go's heap if the system allows.
func mapMemory(bytes int) (memory []byte, unmap func()) {
	memory, err := unix.Mmap(-1, 0, bytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return make([]byte, bytes), func() {}
	}
	return memory, func() { _ = unix.Munmap(memory) } // it fails only for what is not mapped
}
