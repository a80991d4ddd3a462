package otelenv

import (
	"bytes"
	"strings"
	"testing"
)

func TestASamplerThatIsNotSupportedIsIgnored(t *testing.T) {
	const attempts = 1000
	for _, c := range []struct {
		sampler, argument string
		least, most       int
		ignored           bool
	}{
		{"", "", 0, 50, false},
		{"jaeger_remote", "", 0, 50, true},
		{"parentbased_xray", "", 0, 50, true},
		{"traceidratio", "50%", 0, 50, true},
		{"traceidratio", "7", 0, 50, true},
		{"parentbased_traceidratio", "0.5", 350, 650, false},
		{"traceidratio", "", attempts, attempts, false},
		{" Always_On", "", attempts, attempts, false},
		{"always_off", "", 0, 0, false},
	} {
		t.Setenv("OTEL_TRACES_SAMPLER", c.sampler)
		t.Setenv("OTEL_TRACES_SAMPLER_ARG", c.argument)
		var spans bytes.Buffer
		export, err := Start(t.Context(), Options{Trace: &spans})
		if err != nil {
			t.Fatal(err)
		}
		for range attempts {
			_, span := export.TracerProvider.Tracer("test").Start(t.Context(), "mulligan.attempt")
			span.End()
		}
		if err := export.Stop(); err != nil {
			t.Fatal(err)
		}
		sampled := strings.Count(spans.String(), `"mulligan.attempt"`)
		if sampled < c.least || sampled > c.most || len(export.Ignored) > 0 != c.ignored {
			t.Errorf("%q with %q sampled %d, and complained of %v", c.sampler, c.argument, sampled, export.Ignored)
		}
		for _, attribute := range []string{"telemetry.sdk.name", "telemetry.sdk.language", "telemetry.sdk.version"} {
			if strings.Count(spans.String(), attribute) != sampled {
				t.Errorf("not every span's resource has %s", attribute)
			}
		}
	}
}
