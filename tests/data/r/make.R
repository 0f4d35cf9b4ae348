# Writes the made-up files beside it: Rscript make.R. Needs dplyr, data.table, haven, bit64 and
# lubridate, and a UTF-8 locale.
visits <- data.frame(
  patient = c("007", "007", "007", "12", "12"),
  time = as.Date("2024-01-01") + c(1, 8, 29, 2, 3),
  treatment = c("low", "élevé", "low", "low", NA),
  x = c(1.234, NA, -2.5, 1500, 0),
  site = c(1L, 1L, 1L, 2L, 2L)
)
saveRDS(visits, "gzip.rds")
saveRDS(visits, "xz.rds", compress = "xz")
saveRDS(visits, "ascii.rds", ascii = TRUE)
saveRDS(visits, "version2.rds", version = 2, compress = FALSE)
save(visits, file = "bzip2.rda", compress = "bzip2")
saveRDS(dplyr::group_by(tibble::as_tibble(visits), patient), "tibble.rds")
saveRDS(data.table::data.table(transform(visits, time = data.table::as.IDate(time)), key = "patient"),
        "data.table.rds")
saveRDS(transform(visits, treatment = iconv(treatment, "UTF-8", "latin1")), "latin1.rds")
unmarked <- transform(visits, treatment = iconv(treatment, "UTF-8", "CP1250", mark = FALSE))
saveRDS(unmarked, "unmarked.rds", version = 2)

model <- lm(x ~ site, visits)
helper <- compiler::cmpfun(function(x) x + 1)
save(visits, model, helper, file = "workspace.RData")
Visits <- transform(visits, x = 9)
trial <- list(sites = data.frame(site = 1:2), seed = 1)
save(visits, Visits, trial, file = "several.RData")
saveRDS(split(visits, visits$site), "list.rds")
saveRDS(matrix(1:6, 2), "matrix.rds")

# The clocks in Berlin went forward on the night before 31 March 2024.
clock <- c("2024-03-30 12:00:00", "2024-03-31 12:00:00", "2024-04-01 12:00:30", "2024-01-01 00:30:00",
           "2024-01-02 00:30:00")
types <- tibble::tibble(
  patient = visits$patient, time = 1:5, treatment = "a", x = visits$x,
  berlin = as.POSIXct(clock, tz = "Europe/Berlin"),
  weeks = as.difftime(c(0, 1, 2.5, 0, 4), units = "weeks"),
  hours = as.difftime(c(0, 6, 36, 0, 48), units = "hours"),
  arm = factor(c("usual", "new", NA, "both", "new"), c("usual", "new", "unused", "both")),
  grade = ordered(c("c", "a", "b", "a", NA), c("b", "c", "a")),
  dose = factor(c(10, 5, 20, NA, 5)),
  with_na = addNA(factor(c("u", NA, "v", "u", "v"))),
  whole = c(1L, NA, 3L, 4L, 5L),
  truth = c(TRUE, NA, FALSE, TRUE, FALSE),
  text = c("p", NA, "q", "p", "q"),
  date = as.Date(c("1969-12-31", NA, "2024-02-29", "2024-01-01", "2024-01-01")),
  stamp = as.POSIXct(c("2024-01-01 10:00", NA, NA, NA, NA), tz = "UTC"),
  wait = as.difftime(c(1, NA, 3, 4, 5), units = "days"),
  down = 5:1,
  spelled = as.character(c(7L, NA, 9L, 10L, 11L)),
  long = bit64::as.integer64(rep(c("9007199254740993", "9007199254740992"), c(3, 2))),
  long_na = bit64::as.integer64(c(1, NA, -3, 4, 5)),
  scaled = scale(c(1, 2, 3, 4, 5), scale = FALSE),
  coded = haven::labelled(c(2, 1, haven::tagged_na("a"), 1, 2),
                          c(usual = 1, new = 2, refused = haven::tagged_na("a"))),
  spss = haven::labelled_spss(c(1, -99, 3, 998, 5), c(refused = -99), -99, c(990, 999)),
  period = lubridate::days(1:5),
  listed = list(1, 2:3, "a", NULL, 5),
  wide = matrix(1:10, 5),
  parts = as.POSIXlt(clock, tz = "UTC")
)
saveRDS(types, "types.rds")
