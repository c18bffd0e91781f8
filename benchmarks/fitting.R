# Rscript fitting.R data OUT.csv    writes R's theophylline data in NONMEM's layout
# Rscript fitting.R MODEL DATA.csv  fits the data by FOCEi, with its defaults and then closely, and prints JSON
arguments <- commandArgs(trailingOnly = TRUE)
if (arguments[1] == "data") {
  rows <- lapply(split(datasets::Theoph, as.integer(as.character(datasets::Theoph$Subject))), function(own) {
    id <- as.integer(as.character(own$Subject[1]))
    rbind(
      data.frame(ID = id, TIME = 0, AMT = own$Dose[1] * own$Wt[1], DV = NA, EVID = 1, CMT = 1),
      data.frame(ID = id, TIME = own$Time, AMT = 0, DV = own$conc, EVID = 0, CMT = 2)
    )
  })
  write.csv(do.call(rbind, rows), arguments[2], row.names = FALSE, na = ".", quote = FALSE)
  quit()
}

suppressMessages(library(nlmixr2))
rxode2::setRxThreads(1)

theophylline <- function() {
  ini({
    log_CL <- log(2)
    log_V <- log(20)
    log_ka <- log(1)
    eta_CL ~ 0.1
    eta_V ~ 0.1
    eta_ka ~ 0.1
    sigma <- 1
  })
  model({
    CL <- exp(log_CL + eta_CL)
    V <- exp(log_V + eta_V)
    ka <- exp(log_ka + eta_ka)
    d/dt(gut) <- -ka * gut
    d/dt(body) <- ka * gut - CL / V * body
    plasma <- body / V
    plasma ~ add(sigma)
  })
}

warfarin <- function() {
  ini({
    log_CL <- log(0.2)
    log_V <- log(6)
    log_ka <- log(0.7)
    eta_CL ~ 0.1
    eta_V ~ 0.1
    eta_ka ~ 0.1
    sigma <- 0.2
  })
  model({
    CL <- exp(log_CL + eta_CL)
    V <- exp(log_V + eta_V)
    ka <- exp(log_ka + eta_ka)
    d/dt(gut) <- -ka * gut
    d/dt(body) <- ka * gut - CL / V * body
    plasma <- body / V
    plasma ~ prop(sigma)
  })
}

data <- read.csv(arguments[2], na.strings = ".")
data$AMT[is.na(data$AMT)] <- 0
data$CMT <- ifelse(data$EVID == 1, "gut", "plasma")
fitted <- function(...) {
  control <- foceiControl(print = 0, calcTables = FALSE, ...)
  seconds <- system.time(fit <- suppressMessages(suppressWarnings(
    nlmixr2(get(arguments[1]), data, est = "focei", control = control)
  )))
  list(
    seconds = seconds[["user.self"]] + seconds[["sys.self"]],
    estimates = unname(c(exp(fit$theta[1:3]), diag(fit$omega), fit$theta[["sigma"]])),
    log_likelihood = as.numeric(logLik(fit))
  )
}
# The first fit compiles the model. The defaults stop short of the maximum.
invisible(fitted())
cat("\n", jsonlite::toJSON(auto_unbox = TRUE, digits = 8, list(
  version = as.character(packageVersion("nlmixr2")),
  fits = list(defaults = fitted(), `bobyqa, 5 digits` = fitted(outerOpt = "bobyqa", sigdig = 5))
)), "\n")
