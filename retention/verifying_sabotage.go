//go:build sabotage

package retention

const verifying = false
