package rctl

import "fmt"

// firstRegularUID is UID_MIN of login.defs, as every current distribution ships it.
const firstRegularUID = 1000

// Doubts says what is valid in a rule but seldom meant.
func (r Rule) Doubts() (doubts []string) {
	if !r.Action.Binds() {
		return nil
	}
	if r.Amount < resources[r.Resource].leastToRun {
		doubt := fmt.Sprintf("%s=%d is too small to run anything", r.Resource, r.Amount)
		if r.Resource.Unit() == Bytes {
			doubt += "; the amount is in bytes, unless k, m or g follows it"
		}
		doubts = append(doubts, doubt)
	}
	if r.Subject.coversSystemAccounts() {
		doubts = append(doubts, fmt.Sprintf("%s covers system accounts too, such as those of sshd, D-Bus and databases; "+
			"loginclass:%d-60000 leaves them out", r.Subject, firstRegularUID))
	}
	return doubts
}

func (s Subject) coversSystemAccounts() bool {
	if first, _, isRange := s.UIDs(); isRange {
		return first < firstRegularUID
	}
	return s == Subject{Kind: LoginClass, Name: DefaultClass} || s.Kind == Jail && (s.Name == "0" || s.Name == "/" || s.Name == "*" || s.Name == "/*")
}
