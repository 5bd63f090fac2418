# Turns the experiment's flag off in LaunchDarkly, so that everyone gets its off variation: make that the control. The
# flag's key is the experiment's `assigned_as`, or else its `id`.
#
#   halfwidth notify --request examples/flags/launchdarkly.yaml \
#     --only guardrail,variant_retired --from now --give-up-after 1m
#
# LAUNCHDARKLY_URL is https://app.launchdarkly.com, or that of your region. LAUNCHDARKLY_TOKEN is an API access token
# that may change the flag. Change `default` and `production` to your project and environment. An environment that
# requires approvals answers 405, and the flag stays on.
#
# It has not been run, only read against:
# https://launchdarkly.com/docs/api/feature-flags/update-feature-flag
method: PATCH
# Without ignoreConflicts, a scheduled change that this one would break gets it refused.
url: ${env.LAUNCHDARKLY_URL}/api/v2/flags/default/${assigned_as}?ignoreConflicts=true
headers:
  Authorization: ${env.LAUNCHDARKLY_TOKEN}
  Content-Type: application/json; domain-model=launchdarkly.semanticpatch
body:
  environmentKey: production
  comment: ${summary}
  instructions:
    - kind: turnFlagOff
