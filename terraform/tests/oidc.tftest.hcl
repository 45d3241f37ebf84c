mock_provider "aws" {
  source = "./tests/aws"
}

variables {
  packages_dir = "tests/packages"
}

run "a_repository_gets_three_rules_after_the_others" {
  variables {
    oidc_rules        = jsondecode(file("tests/rules.json")).safe
    github_repository = { id = 42, branch = "trunk" }
  }

  assert {
    condition = slice(jsondecode(aws_lambda_function.function["cas"].environment[0].variables.IDLECACHE_OIDC_RULES), 5, 8) == [
      for rule in [
        { name = "github-branch", write = true, claims = { repository_id = ["42"], event_name = ["push"], ref = ["refs/heads/trunk"] } },
        {
          name            = "github-pull-request"
          write           = true
          instance_prefix = "pr/{repository_id}/{ref}"
          claims          = { repository_id = ["42"], event_name = ["pull_request"], ref = ["refs/pull/*"] }
        },
        { name = "github-other", write = false, claims = { repository_id = ["42"] } },
      ] : merge(rule, { issuer = "https://token.actions.githubusercontent.com", audience = "idlecache" })
    ]
    error_message = "The functions don't get the repository's rules."
  }
}

run "a_repository_is_named_by_its_number" {
  command = plan

  variables {
    github_repository = { id = "team/*" }
  }

  expect_failures = [var.github_repository]
}

run "rules_that_fit_the_functions_variables_pass" {
  command = plan

  variables {
    oidc_rules = [for index in range(17) : {
      name   = "gitlab-${index}"
      issuer = "https://gitlab.com"
      claims = { project_id = ["123"], ref_type = ["branch"], ref = ["main"], pipeline_source = ["push"] }
    }]
  }
}

# They take under 3,500 bytes by themselves, but not once their quotation marks are escaped.
run "rules_are_measured_as_lambda_does" {
  command = plan

  variables {
    oidc_rules = [for index in range(19) : {
      name   = "gitlab-${index}"
      issuer = "https://gitlab.com"
      claims = { project_id = ["123"], ref_type = ["branch"], ref = ["main"], pipeline_source = ["push"] }
    }]
  }

  expect_failures = [aws_lambda_function.function]
}

run "refused_no_claims" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[0]] }
  expect_failures = [var.oidc_rules]
}

run "refused_ref_alone" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[1]] }
  expect_failures = [var.oidc_rules]
}

run "refused_any_repository" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[2]] }
  expect_failures = [var.oidc_rules]
}

run "refused_open_owner" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[3]] }
  expect_failures = [var.oidc_rules]
}

run "refused_one_open_value" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[4]] }
  expect_failures = [var.oidc_rules]
}

run "refused_chosen_subject" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[5]] }
  expect_failures = [var.oidc_rules]
}

run "refused_any_project" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[6]] }
  expect_failures = [var.oidc_rules]
}

run "refused_no_value" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[7]] }
  expect_failures = [var.oidc_rules]
}

run "refused_no_event" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[8]] }
  expect_failures = [var.oidc_rules]
}

run "refused_no_ref" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[9]] }
  expect_failures = [var.oidc_rules]
}

run "refused_any_event" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[10]] }
  expect_failures = [var.oidc_rules]
}

run "refused_target" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[11]] }
  expect_failures = [var.oidc_rules]
}

run "refused_workflow_run" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[12]] }
  expect_failures = [var.oidc_rules]
}

run "refused_pull_request_to_main" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[13]] }
  expect_failures = [var.oidc_rules]
}

run "refused_pull_requests_together" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[14]] }
  expect_failures = [var.oidc_rules]
}

run "refused_chosen_instance" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[15]] }
  expect_failures = [var.oidc_rules]
}

run "refused_part_of_a_segment" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[16]] }
  expect_failures = [var.oidc_rules]
}

run "refused_plain_http" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[17]] }
  expect_failures = [var.oidc_rules]
}

run "refused_no_date" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[18]] }
  expect_failures = [var.oidc_rules]
}

run "refused_bad_name" {
  command = plan
  variables { oidc_rules = [jsondecode(file("tests/rules.json")).unsafe[19]] }
  expect_failures = [var.oidc_rules]
}

run "warned_of_an_event_that_strangers_can_set_off" {
  command = plan
  variables {
    oidc_rules = [{
      name   = "comments"
      issuer = "https://token.actions.githubusercontent.com"
      write  = true
      claims = { repository_id = ["42"], ref = ["refs/heads/main"], event_name = ["push", "issue_comment"] }
    }]
  }
  expect_failures = [check.github_rules_write_on_safe_events]
}
