locals {
  has_alarms          = length(var.alarm_emails) > 0
  failed_calls_metric = "FailedCalls"

  alarms = {
    failed-calls = {
      description = "Functions are failing calls. The cause is in their log groups, /aws/lambda/${var.name}-*."
      namespace   = local.metrics_namespace
      metric      = local.failed_calls_metric
      dimensions  = null
    }
    api-errors = {
      description = "Functions are crashing, or Lambda is throttling them. The cause is in ${aws_cloudwatch_log_group.api.name}."
      namespace   = "AWS/ApiGateway"
      metric      = "5xx"
      dimensions  = { ApiId = aws_apigatewayv2_api.cache.id }
    }
  }
}

# A gRPC error is an HTTP 200 and a successful invocation, so none of AWS's own metrics shows a store that fails.
resource "aws_cloudwatch_log_metric_filter" "failed_calls" {
  for_each = { for function in local.functions : function => function if local.has_alarms || var.dashboard }

  region         = var.region
  name           = "failed-calls"
  log_group_name = aws_cloudwatch_log_group.function[each.key].name
  # What shared/src/status.rs logs.
  pattern = "\"a call failed\""

  metric_transformation {
    namespace = local.metrics_namespace
    name      = local.failed_calls_metric
    value     = "1"
    unit      = "Count"
  }
}

resource "aws_sns_topic" "alarms" {
  # checkov:skip=CKV_AWS_26:Alarms can't publish under AWS's key for SNS, and their text goes out by email anyway.

  count = local.has_alarms ? 1 : 0

  region = var.region
  name   = "${var.name}-alarms"
  tags   = local.tags
}

resource "aws_sns_topic_subscription" "email" {
  for_each = var.alarm_emails

  region    = var.region
  topic_arn = aws_sns_topic.alarms[0].arn
  protocol  = "email"
  endpoint  = each.key
}

resource "aws_cloudwatch_metric_alarm" "errors" {
  for_each = { for name, alarm in local.alarms : name => alarm if local.has_alarms }

  region            = var.region
  alarm_name        = "${var.name}-${each.key}"
  alarm_description = each.value.description
  namespace         = each.value.namespace
  metric_name       = each.value.metric
  dimensions        = each.value.dimensions
  alarm_actions     = [aws_sns_topic.alarms[0].arn]
  tags              = local.tags

  # Gateways retry, so one bad burst harms nobody. An idle cache has no data, and is healthy.
  statistic           = "Sum"
  comparison_operator = "GreaterThanOrEqualToThreshold"
  threshold           = 10
  period              = 300
  evaluation_periods  = 3
  datapoints_to_alarm = 2
  treat_missing_data  = "notBreaching"
}
