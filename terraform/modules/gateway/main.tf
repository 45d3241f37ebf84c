# A shared gateway on Fargate, behind a load balancer. Both are billed by the hour.
# See docs/guides/shared-gateway.md.
#
# The task has no role and no token. It passes each caller's own token on to the deployment.

data "aws_region" "current" {}

data "aws_partition" "current" {}

resource "aws_cloudwatch_log_group" "gateway" {
  # checkov:skip=CKV_AWS_158:It holds no token and no cached content.
  # checkov:skip=CKV_AWS_338:It is for troubleshooting, and is billed by what it keeps.

  name              = "/ecs/${var.name}"
  retention_in_days = 14
  tags              = var.tags
}

# For ECS itself, to pull the image and write the log.
resource "aws_iam_role" "execution" {
  name = "${var.name}-${data.aws_region.current.region}"
  tags = var.tags

  assume_role_policy = jsonencode({
    Version   = "2012-10-17"
    Statement = [{ Effect = "Allow", Action = "sts:AssumeRole", Principal = { Service = "ecs-tasks.amazonaws.com" } }]
  })
}

resource "aws_iam_role_policy_attachment" "execution" {
  role       = aws_iam_role.execution.name
  policy_arn = "arn:${data.aws_partition.current.partition}:iam::aws:policy/service-role/AmazonECSTaskExecutionRolePolicy"
}

resource "aws_ecs_cluster" "gateway" {
  # checkov:skip=CKV_AWS_65:Container Insights is billed, and the gateway has /metrics.

  name = var.name
  tags = var.tags
}

resource "aws_ecs_task_definition" "gateway" {
  family                   = var.name
  requires_compatibilities = ["FARGATE"]
  network_mode             = "awsvpc"
  cpu                      = 1024 * var.vcpus
  # The least that Fargate allows, but for the smallest task: a crowd of calls can take nearly 512 MiB.
  memory             = max(1024, 2048 * var.vcpus)
  execution_role_arn = aws_iam_role.execution.arn
  tags               = var.tags

  # On the 20 GiB that come with a task.
  volume {
    name = "cache"
  }

  container_definitions = jsonencode([{
    name                   = "gateway"
    image                  = var.image
    essential              = true
    readonlyRootFilesystem = true
    portMappings           = [{ containerPort = local.port }]
    mountPoints            = [{ sourceVolume = "cache", containerPath = "/var/cache/idlecache" }]
    command = [
      "serve",
      "--require-auth",
      "--listen=0.0.0.0:${local.port}",
      "--upstream=${var.upstream}",
      "--dir=/var/cache/idlecache",
      "--max-size=15GiB",
    ]
    logConfiguration = {
      logDriver = "awslogs"
      options = {
        awslogs-group         = aws_cloudwatch_log_group.gateway.name
        awslogs-region        = data.aws_region.current.region
        awslogs-stream-prefix = "gateway"
      }
    }
  }])
}

resource "aws_ecs_service" "gateway" {
  # checkov:skip=CKV_AWS_333:An address costs a tenth of a NAT gateway, and only the load balancer may connect to it.

  name            = var.name
  cluster         = aws_ecs_cluster.gateway.id
  task_definition = aws_ecs_task_definition.gateway.arn
  launch_type     = "FARGATE"
  # An interrupted upload resumes only on the server that has its start.
  desired_count = 1
  tags          = var.tags

  deployment_circuit_breaker {
    enable   = true
    rollback = true
  }

  network_configuration {
    subnets          = var.subnet_ids
    security_groups  = [aws_security_group.task.id]
    assign_public_ip = !var.internal
  }

  dynamic "load_balancer" {
    for_each = aws_lb_target_group.gateway

    content {
      target_group_arn = load_balancer.value.arn
      container_name   = "gateway"
      container_port   = local.port
    }
  }

  # ECS refuses a target group that no listener uses yet.
  depends_on = [aws_lb_listener_rule.grpc, aws_iam_role_policy_attachment.execution]
}
