// Package doctor checks whether a host can run the daemon, and says how to mend
// each lack.
package doctor

// Status is the verdict of a check.
type Status string

// The verdicts. With a Warning the daemon runs and tells less; with a Failure it does not run.
const (
	OK      Status = "ok"
	Warning Status = "warning"
	Failure Status = "failure"
)

// Check is one thing that was looked at.
type Check struct {
	Name    string `json:"check"`
	Status  Status `json:"status"`
	Message string `json:"message"`
	Mend    string `json:"mend,omitzero"`
}
