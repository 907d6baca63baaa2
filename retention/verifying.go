//go:build !sabotage

package retention

// verifying is false only in the deliberately broken build that proves the chaos checker can fail.
const verifying = true
