package setting

import (
	"encoding"
	"fmt"
	"math"
	"net/netip"
	"reflect"
	"strconv"
	"strings"
	"time"
)

var networkType = reflect.TypeFor[netip.Prefix]()

// setScalar parses text as the type of v.
func setScalar(v reflect.Value, text string) (err error) {
	least, mayBeZero := "above 0", v.Kind() == reflect.Pointer
	if mayBeZero {
		v.Set(reflect.New(v.Type().Elem()))
		least, v = "of 0 or more", v.Elem()
	}
	switch p := v.Addr().Interface().(type) {
	case *string:
		*p = text
	case *bool:
		*p, err = parseBool(text)
	case *netip.Prefix:
		*p, err = parseNetwork(text)
	case *time.Duration:
		if *p, err = parseDuration(text); err != nil || *p < 0 || *p == 0 && !mayBeZero {
			return fmt.Errorf("%.80q is not a time %s; want one with a unit, such as 30s, 5m, 24h or 7d", text, least)
		}
	case *uint16:
		port, err := strconv.ParseUint(text, 10, 16)
		if *p = uint16(port); err != nil || port == 0 {
			return fmt.Errorf("%.80q is not a port; want 1 to 65535", text)
		}
	case *int:
		n, err := strconv.ParseInt(text, 0, 0)
		if *p = int(n); err != nil || n < 1 {
			return fmt.Errorf("%.80q is not a count; want a whole number of at least 1", text)
		}
	case *float64:
		if *p, err = strconv.ParseFloat(text, 64); err != nil || !(*p > 0) || math.IsInf(*p, 0) {
			return fmt.Errorf("%.80q is not a number above 0", text)
		}
	case encoding.TextUnmarshaler:
		return p.UnmarshalText([]byte(text))
	default:
		return fmt.Errorf("want keys with their values, not %.80q", text)
	}
	return err
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "t", "1", "yes", "on":
		return true, nil
	case "false", "f", "0", "no", "off":
		return false, nil
	}
	return false, fmt.Errorf("%.80q is neither true nor false", text)
}

// parseDuration is [time.ParseDuration] with whole days.
func parseDuration(text string) (time.Duration, error) {
	if number, ok := strings.CutSuffix(text, "d"); ok {
		days, err := strconv.ParseUint(number, 10, 16)
		return time.Duration(days) * 24 * time.Hour, err
	}
	return time.ParseDuration(text)
}

// parseNetwork takes a lone address too.
func parseNetwork(text string) (netip.Prefix, error) {
	network, _ := netip.ParsePrefix(text)
	if addr, err := netip.ParseAddr(text); err == nil {
		network = netip.PrefixFrom(addr, addr.BitLen())
	}
	if !network.IsValid() || network.Addr().Is4In6() {
		return network, fmt.Errorf("%.80q is not a network; want one such as 10.0.0.0/8, 10.1.2.3 or fd00::/8", text)
	}
	return network, nil
}
