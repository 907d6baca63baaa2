//go:build !sabotage_keys

package retention

// seesOutsideKeys is false only in the deliberately broken build that proves the backstop catches a cascade by itself.
const seesOutsideKeys = true
