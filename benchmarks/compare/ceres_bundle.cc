// Bundle adjustment by Ceres: ceres_bundle FILE SOLVER THREADS [TARGET]
// It stops by Ceres's default tolerances, or once the cost is at most TARGET.
// It prints the seconds of the solve, the cost and the iterations.

#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <vector>

struct Sighting {
  int camera, point;
  double u, v;

  template <typename T>
  bool operator()(const T* lens, const T* place, T* miss) const {
    T seen[3];
    ceres::AngleAxisRotatePoint(lens, place, seen);
    const T inverse_depth = -1.0 / (seen[2] + lens[5]);
    const T x = (seen[0] + lens[3]) * inverse_depth, y = (seen[1] + lens[4]) * inverse_depth;
    const T square = x * x + y * y;
    const T zoom = lens[6] * (1.0 + square * (lens[7] + square * lens[8]));
    miss[0] = zoom * x - u;
    miss[1] = zoom * y - v;
    return true;
  }
};

struct StopAt : ceres::IterationCallback {
  double target = -1.0;

  ceres::CallbackReturnType operator()(const ceres::IterationSummary& now) override {
    return now.cost <= target ? ceres::SOLVER_TERMINATE_SUCCESSFULLY : ceres::SOLVER_CONTINUE;
  }
};

int main(int count, char** words) {
  ceres::Solver::Options options;
  if (count < 4 || !ceres::StringToLinearSolverType(words[2], &options.linear_solver_type)) {
    return std::fputs("usage: ceres_bundle FILE SOLVER THREADS [TARGET]\n", stderr), 2;
  }
  std::ifstream file(words[1]);
  int cameras = 0, points = 0, rows = 0;
  file >> cameras >> points >> rows;
  std::vector<Sighting> sightings(rows);
  for (Sighting& s : sightings) file >> s.camera >> s.point >> s.u >> s.v;
  std::vector<double> x(9 * cameras + 3 * points);
  for (double& number : x) file >> number;
  if (!file) return std::fputs("the file is not in the BAL format\n", stderr), 1;

  ceres::Problem problem;
  options.linear_solver_ordering = std::make_shared<ceres::ParameterBlockOrdering>();
  for (const Sighting& s : sightings) {
    double *lens = &x[9 * s.camera], *place = &x[9 * cameras + 3 * s.point];
    auto* term = new ceres::AutoDiffCostFunction<Sighting, 2, 9, 3>(new Sighting(s));
    problem.AddResidualBlock(term, nullptr, lens, place);
    options.linear_solver_ordering->AddElementToGroup(place, 0);
    options.linear_solver_ordering->AddElementToGroup(lens, 1);
  }
  StopAt stop;
  if (count > 4) stop.target = std::atof(words[4]);
  options.callbacks.push_back(&stop);
  options.num_threads = std::atoi(words[3]);
  options.preconditioner_type = ceres::SCHUR_JACOBI;
  options.max_num_iterations = 500;
  options.logging_type = ceres::SILENT;

  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  std::printf("%.6f %.10g %zu\n", summary.total_time_in_seconds, summary.final_cost,
              summary.iterations.size() - 1);
  return !summary.IsSolutionUsable();
}
