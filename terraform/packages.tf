# The functions' packages, from a release archive or from infra/package. Nothing is built here.

locals {
  is_release   = fileexists("${path.module}/../lambda/architecture")
  packages_dir = coalesce(var.packages_dir, "${path.module}/../${local.is_release ? "lambda" : "target/lambda"}")
  packages     = { for function in local.functions : function => "${local.packages_dir}/${function}/bootstrap.zip" }

  architecture_file     = "${local.packages_dir}/architecture"
  packaged_architecture = try(trimspace(file(local.architecture_file)), "")
  missing_packages      = [for path in concat(values(local.packages), [local.architecture_file]) : path if !fileexists(path)]
}

# The functions take their architecture from here, so that a problem is reported once and not for each of them.
resource "terraform_data" "packages" {
  # The fallback is for destroy, which needs no packages but does need a valid configuration.
  triggers_replace = coalesce(local.packaged_architecture, "x86_64")

  lifecycle {
    precondition {
      condition     = length(local.missing_packages) == 0
      error_message = "The functions are not packaged: there is no ${try(local.missing_packages[0], "")}. Run infra/package in the idlecache checkout, or set packages_dir to where its output is."
    }

    precondition {
      condition     = length(local.missing_packages) > 0 || contains(var.architecture == null ? ["x86_64", "arm64"] : [var.architecture], local.packaged_architecture)
      error_message = "The packages in ${local.packages_dir} are for \"${local.packaged_architecture}\". Run infra/package --arch ${coalesce(var.architecture, "x86_64")} in the idlecache checkout."
    }
  }
}
