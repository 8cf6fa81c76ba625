package pins

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"io"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
)

// spareNames are those that fields had in a release which kept them zero. Padding has none.
var spareNames = map[string]string{"private_bytes": "unused", "taken": "", "files_claimed": ""}

// fingerprint changes when a field is renamed, moved or resized. The kernel compares sizes only,
// and would let two swapped fields pass.
func fingerprint(spec *ebpf.MapSpec) string {
	hash := sha256.New()
	for ; spec != nil; spec = spec.InnerMap {
		describe(hash, spec.Key)
		describe(hash, spec.Value)
	}
	return fmt.Sprintf("%x", hash.Sum(nil)[:16])
}

func describe(out io.Writer, declared btf.Type) {
	if declared == nil {
		return
	}
	size, _ := btf.Sizeof(declared)
	fmt.Fprint(out, "(", size)
	var members []btf.Member
	switch underlying := btf.UnderlyingType(declared).(type) {
	case *btf.Struct:
		members = underlying.Members
	case *btf.Union:
		members = underlying.Members
	case *btf.Array:
		describe(out, underlying.Type)
	case *btf.Enum:
		fmt.Fprint(out, underlying.Values)
	}
	for _, member := range members {
		name, wasSpare := spareNames[member.Name]
		if wasSpare && name == "" {
			continue
		}
		fmt.Fprint(out, " ", cmp.Or(name, member.Name), member.Offset, member.BitfieldSize)
		describe(out, member.Type)
	}
	fmt.Fprint(out, ")")
}
