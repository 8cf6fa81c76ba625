package main

import (
	"context"
	"log/slog"
	"os"
	"slices"

	"corral/cmd/internal/daemon"
	"corral/internal/proc"
	"corral/rules/source"
)

// followRules has the daemon load each text that the kubelet puts in the ConfigMap's volume. The first is loaded
// too, since it may have come after the daemon's start, or have been refused then.
func followRules(ctx context.Context, o options, events *recorder) {
	var loaded *string
	for refusal := ""; ctx.Err() == nil; proc.Sleep(ctx, retryDelay) {
		data, _ := os.ReadFile(o.limits)
		if text := string(data); loaded == nil || *loaded != text {
			ds, err := daemon.ReloadRoute.Call(ctx, o.stateDir, struct{}{})
			if err != nil {
				continue
			}
			loaded, refusal = &text, ""
			if i := slices.IndexFunc(ds, func(d source.Diagnostic) bool { return d.Severity == source.Error }); i >= 0 {
				refusal = ds[i].String()
			}
			slog.Info("the daemon has read the rules", "refusal", refusal)
		}
		// Again and again, since an Event expires.
		if refusal != "" {
			events.warn(&o.self, "InvalidRules", refusal, "The ConfigMap's rules are refused, and the last good ones stay: "+refusal)
		}
	}
}
