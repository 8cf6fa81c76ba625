package probe

// Feature is one thing that Corral uses if it can.
type Feature struct {
	// Name is a stable identifier in snake case, and a metric label.
	Name     string `json:"name"`
	Degraded bool   `json:"degraded"`
	// Detail says how it works here, or what is lost.
	Detail string `json:"detail"`
	// Remedy says what an administrator can do about a degraded feature.
	Remedy string `json:"remedy,omitempty"`
}
