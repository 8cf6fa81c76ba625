package matcher

import (
	"context"

	"corral/internal/nss"
	"corral/internal/pins"
	"corral/rules"
)

// Match is the kernel's match, made here. It fills in the process's groups.
func (p *Plan) Match(ctx context.Context, names *nss.Cache, pid int, subject *rules.Process) (*Rule, Match) {
	if subject.UID = p.Bound.UserOf(*subject); !p.Groups.Empty() {
		subject.Groups, _ = names.GroupsOf(ctx, subject.UID)
	}
	rule := p.Bound.Match(*subject)
	if rule == nil || rule.Ignore || ctx.Err() != nil {
		return nil, Match{}
	}
	match := Match{RuleId: rule.ID(), Pid: uint32(pid), Uid: subject.UID, Gid: subject.GID}
	pins.FillTerminatedText(match.Program[:len(match.Program)-1], subject.Program())
	return p.Rules[match.RuleId], match
}

// Takes reports whether a running process matches this rule, or one that places alike.
func (p *Plan) Takes(ctx context.Context, names *nss.Cache, rule *Rule, pid int) bool {
	running, err := Inspect(pid)
	running.UID = p.Bound.UserOf(running.Process)
	running.Groups, _ = names.GroupsOf(ctx, running.UID)
	return err == nil && p.placesLike(p.Bound.Match(running.Process), rule)
}

// placesLike treats rules alike that share their answers.
func (p *Plan) placesLike(other *rules.Rule, rule *Rule) bool {
	return other != nil && p.Rules[other.ID()] != nil && p.Rules[other.ID()].Candidate.Destination == rule.Candidate.Destination
}

// Values looks up the names that the rule's destinations use.
func (r *Rule) Values(ctx context.Context, names *nss.Cache, match *Match) rules.Values {
	values := rules.Values{UID: match.Uid, GID: match.Gid, PID: match.Pid, Program: pins.Text(match.Program[:])}
	// Without a name the number is used.
	if r.Uses()&rules.UsesUserName != 0 {
		values.User, _ = names.UserName(ctx, match.Uid)
	}
	if r.Uses()&rules.UsesGroupName != 0 {
		values.Group, _ = names.GroupName(ctx, match.Gid)
	}
	return values
}
