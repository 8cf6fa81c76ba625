package matcher

import (
	"errors"
	"os"
	"sync/atomic"

	"corral/bpf/classify"
	"corral/rules"
)

// Plan returns the rules in force; nil before the first commit.
func (k *Objects) Plan() *Plan { return k.installed.Load() }

// Generation is that of the rules in force, which may be an earlier daemon's.
func (k *Objects) Generation() uint32 { return atomic.LoadUint32(&k.control.Generation) }

// mapsAreNew spares a walk over them, which is slow for a large map even if it is empty.
func (k *Objects) mapsAreNew() bool { return k.Plan() == nil && len(k.set.Reused) == 0 }

// Stage writes the next generation beside the one in force, or nothing. Commit or Unstage must follow.
func (k *Objects) Stage(next *Plan, table *rules.Table) (classify.ClassifySettings, error) {
	// A daemon that was killed in here may have left half a generation.
	if k.Plan() == nil && !k.mapsAreNew() {
		if err := k.Unstage(); err != nil {
			return classify.ClassifySettings{}, err
		}
	}
	settings, err := k.writeGeneration(next, table)
	if err == nil {
		err = k.set.Variables[classify.ClassifyVarWatchesMoves].Set(len(next.Rules) > 0)
	}
	if err != nil {
		err = errors.Join(err, k.Unstage())
	}
	return settings, err
}

// Unstage deletes every generation but the one in force.
func (k *Objects) Unstage() error { return k.dropAllBut(k.Generation()) }

// Commit puts a staged generation in force. An error means only that the old one was not cleared away.
func (k *Objects) Commit(next *Plan, settings classify.ClassifySettings) error {
	mapsWereNew := k.mapsAreNew()
	settings.Owner, settings.DaemonPid = k.instance, uint32(os.Getpid())
	k.control.Settings[next.Generation&1] = settings
	k.switching.Lock()
	k.installed.Store(next)
	atomic.StoreUint32(&k.control.Generation, next.Generation)
	k.switching.Unlock()

	err := k.set.Commit()
	if mapsWereNew {
		return err
	}
	hitsOfGoneRule := func(id uint64) bool { return next.Rules[id] == nil }
	return errors.Join(err, k.dropAllBut(next.Generation), deleteKeys(k.Table(classify.ClassifyMapRuleHits), hitsOfGoneRule))
}

// SettingsInForce returns what the matcher knows of the whole rule set.
func (k *Objects) SettingsInForce() classify.ClassifySettings {
	return k.control.Settings[k.Generation()&1]
}

// TeachMembership tells the kernel a user's groups.
func (k *Objects) TeachMembership(p *Plan, uid uint32, gids []uint32, reports *Reporter) {
	if p.Groups.Empty() {
		return
	}
	member, complete := p.Groups.Membership(gids)
	if !complete {
		reports.Warn("a user is in too many groups that rules name; the later rules will not match", "uid", uid, "limit", member.Count)
	}
	members, key := k.Table(classify.ClassifyMapMembers), classify.ClassifyMemberKey{Generation: p.Generation, Uid: uid}
	if members.Put(&key, &member) == nil {
		return
	}
	// Full: any other entry can go, since the kernel asks again for what it lacks.
	var victim classify.ClassifyMemberKey
	if err := errors.Join(members.NextKey(nil, &victim), members.Delete(&victim), members.Put(&key, &member)); err != nil {
		reports.Warn("cannot give the kernel a user's groups", "uid", uid, "error", err)
	}
}

// TeachDestination lets the kernel see for itself that a process is in place.
func (k *Objects) TeachDestination(key *DestinationKey, place *Position) {
	// The map evicts instead of filling up, and a missing entry only costs a wake-up.
	_ = k.Table(classify.ClassifyMapDestinations).Put(key, place)
}

func (k *Objects) dropAllBut(generation uint32) error {
	index := func(key classify.ClassifyIndexKey) bool { return key.Generation != generation }
	return errors.Join(
		deleteKeys(k.Table(classify.ClassifyMapClasses), index),
		deleteKeys(k.Table(classify.ClassifyMapChains), index),
		deleteKeys(k.Table(classify.ClassifyMapRules), func(key classify.ClassifyRuleKey) bool { return key.Generation != uint64(generation) }),
		deleteKeys(k.Table(classify.ClassifyMapNames), func(key classify.ClassifyNameKey) bool { return key.Generation != generation }),
		deleteKeys(k.Table(classify.ClassifyMapPrefixes), func(key classify.ClassifyPrefixKey) bool { return key.Generation != uint8(generation) }),
		deleteKeys(k.Table(classify.ClassifyMapIds), func(key classify.ClassifyIdKey) bool { return key.Generation != generation }),
		deleteKeys(k.Table(classify.ClassifyMapIdRanges), func(key classify.ClassifyRangeKey) bool { return key.Generation != generation }),
		deleteKeys(k.Table(classify.ClassifyMapMembers), func(key classify.ClassifyMemberKey) bool { return key.Generation != generation }),
		deleteKeys(k.Table(classify.ClassifyMapDestinations), func(key DestinationKey) bool { return key.Generation != generation }),
		deleteKeys(k.Table(classify.ClassifyMapMayLeave), func(key MayLeaveKey) bool { return key.Generation != generation }),
		deleteKeys(k.Table(classify.ClassifyMapOrigins), func(key classify.ClassifyCgroupFactsKey) bool { return key.Generation != uint64(generation) }),
	)
}
