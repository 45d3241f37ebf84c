# The bucket must never delete what the table still promises. So a longer retention reaches the lifecycle rule before
# the table's item, and a shorter one reaches the rule only in an apply that comes a day after the item changed.
#
# That takes a memory of the last apply, and a configuration can't read its own state. A free SSM parameter holds it,
# because listing a path is a read that succeeds before anything exists.

data "aws_ssm_parameters_by_path" "applied" {
  region = var.region
  path   = "/idlecache/${var.name}"
}

locals {
  # Objects outlast their records by two days, so that no renewal races a deletion.
  needed_lifecycle_days = var.retention_days + 2

  applied_name = "/idlecache/${var.name}/retention"
  applied = one([
    for index, name in data.aws_ssm_parameters_by_path.applied.names :
    jsondecode(nonsensitive(data.aws_ssm_parameters_by_path.applied.values[index])) if name == local.applied_name
  ])

  retention_unchanged = local.applied == null ? false : local.applied.retention_days == var.retention_days
  # A promise lasts 24 hours, and a running function takes a minute to see the item.
  promises_ended = local.retention_unchanged ? timecmp(plantimestamp(), timeadd(local.applied.since, "25h")) >= 0 : false

  lifecycle_days = (
    local.applied == null || local.promises_ended
    ? local.needed_lifecycle_days
    : max(local.needed_lifecycle_days, local.applied.lifecycle_days)
  )
}

resource "aws_dynamodb_table_item" "retention" {
  region     = var.region
  table_name = aws_dynamodb_table.cache.name
  hash_key   = aws_dynamodb_table.cache.hash_key

  item = jsonencode({
    pk      = { S = "config/retention" }
    seconds = { N = tostring(var.retention_days * 86400) }
    # A server that is given this table and another bucket refuses to start.
    bucket = { S = aws_s3_bucket.cache.bucket }
  })

  depends_on = [aws_s3_bucket_lifecycle_configuration.cache]
}

resource "aws_ssm_parameter" "applied" {
  # checkov:skip=CKV2_AWS_34:It holds two numbers and a time.

  region      = var.region
  name        = local.applied_name
  description = "When the retention last changed. Terraform reads it to shorten the lifecycle rule safely."
  type        = "String"
  tier        = "Standard"
  tags        = local.tags

  value = jsonencode({
    retention_days = var.retention_days
    lifecycle_days = local.lifecycle_days
    # Not the plan's time: a saved plan may be applied much later.
    since = local.retention_unchanged ? local.applied.since : timestamp()
  })

  depends_on = [aws_dynamodb_table_item.retention]
}

check "retention_is_shortened" {
  assert {
    condition     = local.lifecycle_days == local.needed_lifecycle_days
    error_message = "The bucket keeps objects for ${local.lifecycle_days} days until the longer retention's promises have ended. Apply again 25 hours after the apply that shortened retention_days."
  }
}
