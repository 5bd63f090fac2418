# Each preset is a source without its topic. docs/existing-events.md says what each was checked against.

halfwidth:
  assignments:
    has: variant
    experiment_id: experiment_id
    unit_id: unit_id
    variant: variant
    timestamp: timestamp
    covariates: covariates
  outcomes:
    unit_id: unit_id
    metric: metric
    value: [value, {constant: 1}]
    timestamp: timestamp
    event_id: event_id
    experiment_id: experiment_id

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

eppo:
  assignments:
    experiment_id: experiment
    variant: variation
    unit_id: subject
    timestamp: timestamp

statsig:
  batches: data
  assignments:
    where: {eventName: "statsig::experiment_exposure"}
    experiment_id: [metadata.config, statsigMetadata.config]
    variant: [metadata.experimentGroupName, statsigMetadata.experimentGroupName]
    unit_id: [userID, user.userID]
    timestamp: timestamp
  outcomes:
    has: eventName
    unless: {eventName: "statsig::*"}
    unit_id: [userID, user.userID]
    metric: eventName
    value: [value, {constant: 1}]
    timestamp: timestamp
    event_id: timeUUID

unleash:
  assignments:
    where: {eventType: getVariant}
    unless: {variant: disabled, enabled: false}  # a caller's own fallback has any name
    experiment_id: featureName
    variant: variant
    unit_id: [context.userId, context.sessionId]

posthog:
  batches: batch
  assignments:
    where: {event: $feature_flag_called}
    # PostHog's own capture topic holds the whole event as text in `data`.
    unless: {properties.$feature_flag_response: false, data.properties.$feature_flag_response: false}
    experiment_id: [properties.$feature_flag, data.properties.$feature_flag]
    variant: [properties.$feature_flag_response, data.properties.$feature_flag_response]
    unit_id: [distinct_id, properties.distinct_id]
    timestamp: timestamp
  outcomes:
    has: event
    unless: {event: $feature_flag_called}
    unit_id: [distinct_id, properties.distinct_id]
    metric: event
    timestamp: timestamp
    event_id: uuid

opentelemetry:
  assignments:
    where:
      name: feature_flag.evaluation
      attributes.feature_flag.result.reason: [split, null]
      attributes.feature_flag.evaluation.reason: [split, null]
      attributes.error.type: null
    experiment_id: attributes.feature_flag.key
    variant: [attributes.feature_flag.result.variant, attributes.feature_flag.variant]
    unit_id: attributes.feature_flag.context.id
    timestamp: timestamp
