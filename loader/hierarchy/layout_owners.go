package hierarchy

import (
	"cmp"
	"slices"

	"corral/internal/nss"
	"corral/rules/cgconfig"
	"corral/rules/source"
)

// mergeOwners lets the later block win, field by field. Either may be nil.
func mergeOwners(earlier, later *cgconfig.Owners) *cgconfig.Owners {
	if earlier == nil || later == nil {
		return cmp.Or(earlier, later)
	}
	return &cgconfig.Owners{Task: OwnerOr(later.Task, earlier.Task), Admin: OwnerOr(later.Admin, earlier.Admin)}
}

// OwnerOr fills in the fields that an owner leaves open.
func OwnerOr(owner, fallback cgconfig.Owner) cgconfig.Owner {
	if owner.UID < 0 {
		owner.UID = fallback.UID
	}
	if owner.GID < 0 {
		owner.GID = fallback.GID
	}
	owner.FileMode, owner.DirMode = cmp.Or(owner.FileMode, fallback.FileMode), cmp.Or(owner.DirMode, fallback.DirMode)
	return owner
}

// ResolveOwners looks up the names in each perm block, which may block.
func ResolveOwners(config *cgconfig.Config, ds *source.Diagnostics) map[*cgconfig.Group]*cgconfig.Owners {
	resolver := cgconfig.Resolver{Accounts: nss.System{}, Diagnostics: ds}
	owners := map[*cgconfig.Group]*cgconfig.Owners{}
	for _, group := range slices.Concat(config.Groups, config.Templates) {
		owners[group] = resolver.Resolve(group.Perm)
	}
	return owners
}
