package main

import (
	"cmp"
	"flag"
	"fmt"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/edge/stack"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/store/disk"
)

func bytesText(n int64) string { return (*byteSize)(&n).String() }

// noPolicy is the policy of a run whose memory is all the disk's buffer cache.
const noPolicy = "none"

// simDiskFlags give a disk to each cache of the schemes single and array.
type simDiskFlags struct {
	base                sim.Disk
	buffer              string
	groupings, clusters commaList

	disks []sim.Disk // none without -disk-size
}

func (d *simDiskFlags) register(flags *flag.FlagSet) {
	flags.Var((*byteSize)(&d.base.MaxBytes), "disk-size", "single, array: `size` of each cache's disk (default: no disk)")
	flags.Var(&d.groupings, "grouping", "disk: `ways` to choose a cluster's objects: static, dynamic or none (default static)")
	flags.Var(&d.clusters, "cluster-size", "disk: `sizes` of a cluster, from 4KiB to 1MiB (default 64KiB)")
	flags.StringVar(&d.buffer, "disk-buffer", "25%", "disk: the `share` of -size that is its buffer cache; 100% leaves nothing for -policy")
	flags.DurationVar(&d.base.Seek, "disk-seek", 0, "disk: `time` of a read, before its bytes (default: 6.1ms with 4KiB of them)")
	flags.Var((*byteSize)(&d.base.ReadRate), "disk-rate", "disk: `size` read in a second (default: 60KiB a millisecond)")
}

func (d *simDiskFlags) resolve(flags *flag.FlagSet, schemes []string) error {
	if d.base.MaxBytes == 0 {
		return needs(flags, "-disk-size", "grouping", "cluster-size", "disk-buffer", "disk-seek", "disk-rate")
	}
	other := slices.IndexFunc(schemes, func(name string) bool { return name != "single" && name != "array" })
	share, ok := parsePercent(d.buffer)
	switch d.base.BufferShare = share; {
	case other >= 0:
		return usagef("-disk-size is for -scheme single and array, not %s", schemes[other])
	case d.base.MaxBytes < stack.MinDiskSize:
		return usagef("-disk-size is %s; want at least 256KiB", bytesText(d.base.MaxBytes))
	case !ok || share == 0:
		return usagef("-disk-buffer is %q; want a percentage above 0, up to 100%%", d.buffer)
	case share == 1:
		if err := needs(flags, "a -disk-buffer under 100%", "policy"); err != nil {
			return err
		}
	}
	groupings, err := parseChoices("grouping", d.groupings, disk.Static, disk.Dynamic, disk.Ungrouped)
	sizes, sizeErr := d.clusterSizes()
	for _, grouping := range groupings {
		for _, size := range sizes {
			next := d.base
			next.Grouping, next.ClusterBytes = grouping, size
			if d.disks = append(d.disks, next); grouping == disk.Ungrouped {
				break
			}
		}
	}
	return cmp.Or(err, sizeErr)
}

func (d *simDiskFlags) clusterSizes() (sizes []int64, err error) {
	if len(d.clusters) == 0 {
		return []int64{64 << 10}, nil
	}
	for _, text := range d.clusters {
		var size byteSize
		if size.Set(text) != nil || size < 4<<10 || size > 1<<20 {
			return nil, usagef("-cluster-size has %q; want sizes from 4KiB to 1MiB", text)
		}
		sizes = append(sizes, int64(size))
	}
	return sizes, nil
}

// expand returns each variant with each disk.
func (d *simDiskFlags) expand(variants []simVariant) (expanded []simVariant) {
	if len(d.disks) == 0 {
		return variants
	}
	for _, v := range variants {
		for _, next := range d.disks {
			with := simVariant{v.label + " ungrouped", sim.Single{Disk: next}}
			if next.Grouping != disk.Ungrouped {
				with.label = fmt.Sprintf("%s %s %s", v.label, next.Grouping, bytesText(next.ClusterBytes))
			}
			if array, ok := v.scheme.(simArray); ok {
				array.Disk = next
				with.scheme = array
			}
			expanded = append(expanded, with)
		}
	}
	return expanded
}

// parseChoices reads a flag's list of names. The first choice is the default.
func parseChoices[T ~string](name string, list commaList, choices ...T) (chosen []T, err error) {
	if len(list) == 0 {
		return choices[:1], nil
	}
	for _, text := range list {
		choice := T(strings.ToLower(text))
		if !slices.Contains(choices, choice) {
			return nil, usagef("-%s has %q; want any of %v", name, text, choices)
		}
		chosen = append(chosen, choice)
	}
	return chosen, nil
}
