package check

import "math"

// Enough is the stopping rule of the Multipath Detection Algorithm: after this
// many flows that found k paths, one more is ruled out with 99% confidence.
func Enough(k int) int {
	n := float64(max(k, 1))
	return int(math.Ceil(math.Log(0.01/(n+1)) / math.Log(n/(n+1))))
}
