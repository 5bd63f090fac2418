# Each preset is a source without its topic. Above it stands what it was read against.

halfwidth:
  ids: ids
  assignments:
    has: variant
    experiment_id: experiment_id
    unit_id: unit_id
    variant: variant
    timestamp: timestamp
    covariates: covariates
    attributes: attributes
  outcomes:
    unit_id: unit_id
    metric: metric
    value: [value, {constant: 1}]
    timestamp: timestamp
    event_id: event_id
    experiment_id: experiment_id

# https://github.com/segmentio/segment-docs/blob/0ec2df620f5959e0c79dd7764961ca39078dd7be/src/connections/spec/ab-testing.md
# https://github.com/segmentio/segment-docs/blob/00608906a177317037da8cb7762ebf1fd6837fa0/src/connections/spec/track.md
segment:
  batches: batch
  assignments:
    where: {type: track, event: Experiment Viewed}
    experiment_id: [properties.experiment_id, properties.experimentId]
    variant: [properties.variation_id, properties.variationId]
    unit_id: [userId, anonymousId]
    timestamp: timestamp
  outcomes:
    where: {type: track}
    unless: {event: Experiment Viewed}
    unit_id: [userId, anonymousId]
    metric: event
    value: [properties.revenue, properties.value, {constant: 1}]
    timestamp: timestamp
    event_id: messageId

# https://github.com/growthbook/growthbook/blob/065b26b4d42d6c9b19e9ae0ecfb37fe0e097b43b/packages/sdk-js/src/plugins/growthbook-tracking.ts
growthbook:
  assignments:
    where: {event_name: Experiment Viewed}
    experiment_id: properties_json.experimentId
    variant: properties_json.variationId
    unit_id: [user_id, device_id]
  outcomes:
    has: event_name
    unless: {event_name: [Experiment Viewed, Feature Evaluated]}
    unit_id: [user_id, device_id]
    metric: event_name

# https://github.com/Eppo-exp/js-sdk-common/blob/0361a5c429ae22d6990fdba57b1cd81e328eea78/src/assignment-logger.ts
eppo:
  assignments:
    experiment_id: experiment
    variant: variation
    unit_id: subject
    timestamp: timestamp

# https://docs.statsig.com/integrations/event_webhook
# https://github.com/statsig-io/js-client-monorepo/blob/0ad43cea66c417e768e105060b14fbfc8a74691f/packages/client-core/src/StatsigEvent.ts
statsig:
  batches: data
  assignments:
    - where: {eventName: "statsig::experiment_exposure"}
      unless: {metadata.ruleID: "*override*", statsigMetadata.ruleID: "*override*"}  # who was not randomized
      experiment_id: [metadata.config, statsigMetadata.config]
      variant: [metadata.experimentGroupName, statsigMetadata.experimentGroupName]
      unit_id: &statsig_unit [userID, user.userID, user.customIDs.stableID, statsigMetadata.stableID]
      timestamp: timestamp
    # `config` is the layer here. A unit in none of its experiments has no `allocatedExperiment`, and is skipped.
    - where: {eventName: "statsig::layer_exposure"}
      unless:
        metadata.ruleID: &statsig_unassigned [default, disabled, "*override*"]
        statsigMetadata.ruleID: *statsig_unassigned
        metadata.isExplicitParameter: false
      experiment_id: [metadata.allocatedExperiment, statsigMetadata.allocatedExperiment]
      variant: [metadata.experimentGroupName, statsigMetadata.experimentGroupName, metadata.ruleID]
      unit_id: *statsig_unit
      timestamp: [timestamp, time]
  outcomes:
    has: eventName
    unless: {eventName: "statsig::*"}
    unit_id: *statsig_unit
    metric: eventName
    value: [value, {constant: 1}]
    timestamp: [timestamp, time]
    event_id: timeUUID

# https://github.com/Unleash/unleash-client-node/blob/08bc628dfda91f1464d2e610c8b1f3ab631eda87/src/client.ts
# https://github.com/Unleash/unleash-proxy-client-js/blob/02a6c4961ff20b35d1b68a28c22b74b918bc0a92/src/events-handler.ts
unleash:
  assignments:
    where: {eventType: getVariant}
    unless: {variant: disabled, enabled: false}  # a caller's own fallback has any name
    experiment_id: featureName
    variant: variant
    unit_id: [context.userId, context.sessionId]

# PostHog's own capture topic holds the whole event as text in `data`.
# https://github.com/PostHog/posthog/blob/024dbbe05655c736e82c525f7e63427381bc347a/rust/common/types/src/event.rs
# https://github.com/PostHog/posthog/blob/0b9679e45539d15d21879bac333af099df0ee577/nodejs/src/ingestion/common/steps/event-processing/create-event-step.ts
# https://github.com/PostHog/sdk-specs/blob/0bfeb951840518e3606809b5fbf74667a3c5f31c/acceptance/private/experiment-exposure.feature
posthog:
  batches: batch
  assignments:
    # With a variant key, the response is only the flag's value, and a control's may be false.
    - &posthog_exposure
      where: {event: &posthog_events [$feature_flag_called, $experiment_exposure]}
      experiment_id: [properties.$feature_flag, data.properties.$feature_flag]
      variant: [properties.$feature_flag_variant_key, data.properties.$feature_flag_variant_key]
      unit_id: [distinct_id, properties.distinct_id]
      timestamp: timestamp
    - <<: *posthog_exposure
      where:
        event: *posthog_events
        properties.$feature_flag_variant_key: null
        data.properties.$feature_flag_variant_key: null
        properties.$feature_flag_reason_code: [experiment_split, null]
        data.properties.$feature_flag_reason_code: [experiment_split, null]
      unless: {properties.$feature_flag_response: false, data.properties.$feature_flag_response: false}
      variant: [properties.$feature_flag_response, data.properties.$feature_flag_response]
  outcomes:
    has: event
    unless: {event: *posthog_events}
    unit_id: [distinct_id, properties.distinct_id]
    metric: event
    timestamp: timestamp
    event_id: uuid

# https://github.com/open-telemetry/semantic-conventions/blob/0de81d3326e9d866465ada83e85dffbb12388a31/model/feature-flags/events.yaml
# https://github.com/open-telemetry/opentelemetry-proto/blob/3a0472f95ce56b400dfd26d3fd89e73fc6c0b856/examples/events.json
# https://github.com/open-feature/flagd/blob/00759322594f309ca9236156f296805a09f5f9fe/core/pkg/evaluator/json.go
opentelemetry:
  assignments:
    - &evaluation
      where:
        name: feature_flag.evaluation
        attributes.feature_flag.result.reason: [split, SPLIT, null]
        attributes.feature_flag.evaluation.reason: [split, SPLIT, null]
        attributes.error.type: null
      experiment_id: attributes.feature_flag.key
      variant: [attributes.feature_flag.result.variant, attributes.feature_flag.variant]
      unit_id: attributes.feature_flag.context.id
      timestamp: timestamp
    # flagd gives this reason for a random split. From other providers it means a rule, which is not random.
    - <<: *evaluation
      where:
        name: feature_flag.evaluation
        attributes.feature_flag.provider.name: &flagd ["flagd*", "flagD*", "Flagd*"]
        attributes.feature_flag.result.reason: &targeted [targeting_match, TARGETING_MATCH]
        attributes.error.type: null
    - <<: *evaluation
      where:
        name: feature_flag.evaluation
        attributes.feature_flag.provider_name: *flagd
        attributes.feature_flag.evaluation.reason: *targeted
        attributes.error.type: null

# https://support.google.com/analytics/answer/7029846
ga4:
  assignments:
    where: {event_name: experiment_viewed}
    experiment_id: [event_params.experiment_id.string_value, event_params.experiment_id.int_value]
    variant: [event_params.variation_id.string_value, event_params.variation_id.int_value]
    unit_id: user_pseudo_id
    timestamp: event_timestamp
  outcomes:
    has: event_name
    unless: {event_name: experiment_viewed}
    unit_id: user_pseudo_id
    metric: event_name
    value:
      - event_params.value.double_value
      - event_params.value.int_value
      - event_params.value.float_value
      - ecommerce.purchase_revenue
      - event_params.value.string_value
      - {constant: 1}
    timestamp: event_timestamp
