package otelenv

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

const samplerVariable, ratioVariable = "OTEL_TRACES_SAMPLER", "OTEL_TRACES_SAMPLER_ARG"

// readSampler returns the sampler that the variables ask for, or else Mulligan's own. With a value that is not supported
// it also returns a complaint. The SDK would sample everything then, which is millions of attempts.
func readSampler() (_ sdktrace.Sampler, ignored error) {
	own := sdktrace.ParentBased(fewAttempts{sdktrace.TraceIDRatioBased(0.01)})
	name := strings.ToLower(strings.TrimSpace(os.Getenv(samplerVariable)))
	root, parentBased := strings.CutPrefix(name, "parentbased_")

	var sampler sdktrace.Sampler
	switch {
	case name == "":
		return own, nil
	case root == "always_on":
		sampler = sdktrace.AlwaysSample()
	case root == "always_off":
		sampler = sdktrace.NeverSample()
	case root == "traceidratio":
		text := strings.TrimSpace(os.Getenv(ratioVariable))
		ratio, err := strconv.ParseFloat(text, 64)
		if text == "" { // as the specification has it
			ratio, err = 1, nil
		}
		if err != nil || !(ratio >= 0 && ratio <= 1) { // true of NaN
			return own, fmt.Errorf("%s=%q is not a number from 0 to 1, so %s is ignored", ratioVariable, text, samplerVariable)
		}
		sampler = sdktrace.TraceIDRatioBased(ratio)
	default:
		return own, fmt.Errorf("%s=%q is not supported, and is ignored", samplerVariable, name)
	}
	if parentBased {
		sampler = sdktrace.ParentBased(sampler)
	}
	return sampler, nil
}

// fewAttempts samples every rollback, and a share of the attempts, which come by the million.
type fewAttempts struct{ share sdktrace.Sampler }

func (s fewAttempts) ShouldSample(p sdktrace.SamplingParameters) sdktrace.SamplingResult {
	if p.Name == "mulligan.attempt" {
		return s.share.ShouldSample(p)
	}
	return sdktrace.AlwaysSample().ShouldSample(p)
}

func (s fewAttempts) Description() string { return "FewAttempts{" + s.share.Description() + "}" }
