! The Rosenzweig-MacArthur model with r = a = 1, h = 0.3 and d = 0.5, for AUTO. PAR(1) is k.

subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit none
  integer, intent(in) :: ndim, icp(*), ijac
  double precision, intent(in) :: u(ndim), par(*)
  double precision, intent(out) :: f(ndim)
  double precision, intent(inout) :: dfdu(ndim, ndim), dfdp(ndim, *)
  double precision, parameter :: h = 0.3d0, d = 0.5d0
  double precision :: eaten, slope

  eaten = u(1) / (h + u(1))
  f = [u(1) * (1 - u(1) / par(1)) - eaten * u(2), (eaten - d) * u(2)]
  if (ijac == 0) return
  slope = h / (h + u(1))**2
  dfdu(1, :) = [1 - 2 * u(1) / par(1) - slope * u(2), -eaten]
  dfdu(2, :) = [slope * u(2), eaten - d]
  if (ijac == 1) return
  dfdp(:, 1) = [(u(1) / par(1))**2, 0d0]
end subroutine

subroutine stpnt(ndim, u, par, t)
  implicit none
  integer, intent(in) :: ndim
  double precision, intent(inout) :: u(ndim), par(*)
  double precision, intent(in) :: t

  par(1) = 0.4d0
  u = [0.3d0, 0.15d0]
end subroutine

! The linker asks for these, though they are never called for this problem.
subroutine bcnd
end subroutine

subroutine icnd
end subroutine

subroutine fopt
end subroutine

! AUTO counts the multipliers inside the unit circle; copying the count shows that it did.
subroutine pvls(ndim, u, par)
  implicit none
  integer, intent(in) :: ndim
  double precision, intent(in) :: u(ndim)
  double precision, intent(inout) :: par(*)
  double precision, external :: getp

  par(2) = getp("STA", 0, u)
end subroutine
