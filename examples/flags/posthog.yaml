# Disables the experiment's flag in PostHog, for all of its variants. PostHog wants the number in the flag's address,
# and not its key, so give the definition `labels: {posthog_flag_id: 123}`.
#
#   halfwidth notify --request examples/flags/posthog.yaml \
#     --only guardrail,variant_retired --from now --give-up-after 1m
#
# POSTHOG_URL is the address of your PostHog app, and POSTHOG_PROJECT your project's id. POSTHOG_TOKEN is a personal API
# key with the scope feature_flag:write. PostHog refuses to disable a flag that an active flag depends on.
#
# It has not been run, only read against:
# https://posthog.com/docs/api/feature-flags
# https://github.com/PostHog/posthog/blob/7bd388b66c9251cf025c0d13c5108e3c5f1ef6da/products/feature_flags/backend/api/test/test_feature_flag_dependency_disabling.py
method: PATCH
url: ${env.POSTHOG_URL}/api/projects/${env.POSTHOG_PROJECT}/feature_flags/${labels.posthog_flag_id}/
headers:
  Authorization: Bearer ${env.POSTHOG_TOKEN}
body:
  active: false
