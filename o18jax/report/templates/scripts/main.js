// Fills the page once its tables are unpacked.

loadData().then(() => {
  document.querySelectorAll(".findings").forEach(drawFindings);
  document.querySelectorAll(".runs").forEach(drawRuns);
  document.querySelectorAll(".list").forEach(drawList);
  drawOtherIons(document.getElementById("ions"));
  document.getElementById("loading").remove();
});
