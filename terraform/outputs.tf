locals {
  url = trimsuffix(aws_apigatewayv2_stage.default.invoke_url, "/")
}

output "url" {
  description = "For `idlecache serve --upstream`."
  value       = local.url
}

output "bucket" {
  description = "The bucket's name."
  value       = aws_s3_bucket.cache.bucket
}

output "table" {
  description = "The table's name, for `idlecache token`."
  value       = aws_dynamodb_table.cache.name
}

output "next_steps" {
  description = "Commands that create a token, check the deployment and start a gateway."
  value = join("\n", concat(
    local.is_release ? [] : ["# In the idlecache checkout:", "cargo install --locked --path infra"],
    [
      "export AWS_REGION=${local.region}",
      "export IDLECACHE_TOKEN=\"$(idlecache token create ci --table ${aws_dynamodb_table.cache.name} --write)\"",
      "idlecache doctor --upstream ${local.url}",
      "idlecache serve --upstream ${local.url}",
    ],
    var.budget_usd == null ? [] : [
      "# The budget counts nothing until you run this, a day after the first apply:",
      "aws ce update-cost-allocation-tags-status --cost-allocation-tags-status TagKey=idlecache,Status=Active",
    ],
  ))
}
